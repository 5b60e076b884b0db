"""BlueSky's commands, by what is done with them here. Any other is ignored and listed."""

USAGE = {
    "CRE": "acid, type, lat, lon, hdg, alt, spd",
    "DEL": "acid",
    "MOVE": "acid, lat, lon, [alt, hdg, spd, vspd]",
    "HDG": "acid, hdg",
    "ALT": "acid, alt, [vspd]",
    "VS": "acid, vspd",
    "SPD": "acid, spd",
    "ADDWPT": "acid, lat, lon, [alt, spd, after, before]",
    "DEST": "acid, lat, lon",
    "ORIG": "acid, lat, lon",
    "DIRECT": "acid, waypoint",
    "DELWPT": "acid, waypoint",
    "DELRTE": "acid",
    "LNAV": "acid, ON or OFF",
    "VNAV": "acid, ON or OFF",
    "DEFWPT": "name, lat, lon, [type]",
    "DELAY": "time, command",
    "SCHEDULE": "time, command",
}
# These are obeyed only under PERF OPENAP.
OPENAP_USAGE = {
    "AT": "acid, waypoint, ALT alt or SPD spd",
    "SWTOC": "acid, ON or OFF",
    "SWTOD": "acid, ON or OFF",
    "ADDWPTMODE": "acid, FLYBY or FLYOVER or TURNSPD knots",
    "WIND": "lat, lon, [alt], from, knots, [alt, from, knots ...]",
}
SYNONYMS = {
    "CREATE": "CRE",
    "DELETE": "DEL",
    "HEADING": "HDG",
    "TURN": "HDG",
    "SPEED": "SPD",
    "WPTYPE": "ADDWPT",
    "DIRECTTO": "DIRECT",
    "DIRTO": "DIRECT",
    "DCT": "DIRECT",
    "DELWP": "DELWPT",
    "DELROUTE": "DELRTE",
}
SHAPES = frozenset({"BOX", "CIRCLE", "LINE", "LINES", "POLY", "POLYALT", "POLYGON", "POLYLINE"})
# They draw, report, or pace the simulator, and move no aircraft.
_DISPLAY = """
    PAN ZOOM SWRAD DISP SYMBOL LABEL TRAIL TRAILS COLOUR COLOR COL ND SSD FILTERALT POLYLINES
    ECHO PRINT INSEDIT HELP ? DOC POS AWY AIRPORT AIRWAY AIRWAYS RUNWAYS LISTRTE DUMPRTE DIST
    CALC DEBUG LSVAR MAGVAR PLOT LEGEND SCEN SCENARIO SAVEIC SAVE
    OP RUN START CONTINUE HOLD PAUSE FF FWD DT DTMULT RTF FIXDT REALTIME RT TIME DATE SEED
"""
DISPLAY = SHAPES | frozenset(_DISPLAY.split())
# They may bring in aircraft, whose absence lowers the risk.
CREATING = frozenset(
    {"MCRE", "CRECONFS", "SYN", "TRAFGEN", "PCALL", "CALL", "IC", "LOAD", "OPEN", "BATCH", "IMPORT"}
)
# In place of a position in ADDWPT, they shape the turns.
TURNS = ("FLYBY", "FLYOVER", "FLYTURN", "TURNRAD", "TURNSPD", "TURNSPEED", "TURNHDG", "TURNBANK")


def canonical(word: str) -> str:
    return SYNONYMS.get(word, word)


def is_display(word: str) -> bool:
    return word in DISPLAY or word[:1] in ("+", "-", "=")  # runs of these zoom
