"""The weekly report: what to do now, and what has changed since the saved plan."""

from dataclasses import replace

from epiplan._analysis.changes import Change, level_changes, parameter_changes
from epiplan._analysis.outline import Outline
from epiplan._control.resume import Resumed
from epiplan._report import advice, figures, words
from epiplan._report.page import Cell, Page, Section, Table


def with_changes(page: Page, resumed: Resumed, new: Outline, saved: Outline | None) -> Page:
    """A plan's page, with the news first. `saved` is the saved plan, kept to under what we know now."""
    run, model = new.run, new.model
    then, today = (words.day(day, new.start) for day in (resumed.saved_from, model.plan_from))
    parameters = parameter_changes(resumed, run)
    news = f"The saved plan began on {then}"
    news += f", and is taken to have been followed until {today}." if len(resumed.followed.days) else "."
    if saved is not None:
        news += f" {_if_kept(saved, new)}"
    tables = [_levels_table(new, level_changes(resumed, run), today)]
    if parameters:
        rows = [_parameter_row(new, change) for change in parameters]
        tables.append(Table(["Parameter", "Saved plan", "Now", "Change"], rows))
    else:
        news += " No parameter has changed."
    shown = [table.folded(table.header[0]) for table in tables]
    caption = "Both plans are run with what we know now."
    chart = [figures.overlay({"New plan": new, "Saved plan": saved}, caption=caption)] if saved else []
    return replace(
        page,
        kind="Revised plan",
        headline=[news, *shown, *page.headline],
        sections=[Section("Against the saved plan", chart), *page.sections],
    )


def _if_kept(saved: Outline, new: Outline) -> str:
    old, run = saved.run, new.run
    if not old.met:
        breaches = words.listed((advice.breach(old, name) for name in advice.broken(old)), 3)
        return f"If it is kept to, {breaches}."
    costs = f"{words.number(old.cost, 4)} from today, against {words.number(run.cost, 4)} for the new one"
    return f"It would {'still keep the limits, and ' * bool(old.limits)}cost {costs}."


def _levels_table(outline: Outline, changes: list[Change], today: str) -> Table:
    measures, rows = {measure.control: measure for measure in outline.measures}, []
    for change in changes:
        measure = measures[change.name]
        before, after = (advice.level(outline, measure, level) for level in (change.before, change.after))
        move = "no change" if before == after else "higher" if change.after > change.before else "lower"
        name = advice.measure_name(replace(measure, group=change.group))
        rows.append([name, before, Cell(after, "strong"), Cell(move, "faint" if before == after else "warn")])
    return Table([f"From {today}", "Saved plan", "Do now", "Change"], rows)


def _parameter_row(outline: Outline, change: Change) -> list[str | Cell]:
    label = outline.model.spec.parameters[change.name].label
    relative = (
        words.percent((change.after - change.before) / abs(change.before), True) if change.before else ""
    )
    name = Cell(label or change.entry, note=change.entry * bool(label))
    return [name, words.number(change.before), words.number(change.after), relative]
