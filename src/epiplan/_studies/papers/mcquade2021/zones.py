"""The paper's three zones."""

COUNTIES = {
    "Red": ["Bergen", "Essex", "Hudson", "Morris", "Passaic", "Sussex", "Union", "Warren"],
    "Orange": ["Hunterdon", "Mercer", "Middlesex", "Monmouth", "Ocean", "Somerset"],
    "Yellow": ["Atlantic", "Burlington", "Camden", "Cape May", "Cumberland", "Gloucester", "Salem"],
}
COLORS = {"Red": "#b5371f", "Orange": "#e08a00", "Yellow": "#a39a00"}

_NAMES = ("population", "R0", "D_I", "D_E", "D_H", "alpha", "sigma", "r", "E0", "I0")
_TABLE_2 = {
    "Red": (4111309, 2.79, 5, 4.00, 10.60, 0.39, 0.14, 0.47, 38682, 1.85),
    "Orange": (2835111, 3.26, 5, 4.01, 10.87, 0.35, 0.17, 0.43, 15159.3, 1.33136),
    "Yellow": (1845474, 1.66, 5, 4.00, 7.52, 0.62, 0.32, 0.21, 5141.2, 407.32),
}
ZONES = {zone: dict(zip(_NAMES, values, strict=True)) for zone, values in _TABLE_2.items()}
