"""How a march can end. A kernel returns one of these numbers, since it cannot format a message."""

DONE, FULL, STOPPED, TOO_SHARP, TOO_LONG, UNBALANCED = range(6)

_TOO_LONG = (
    "this system's distributions need more time steps than the reduced engine's limit. Its moments still work. Use "
    "less loss, a shorter freeze, fewer service phases, or simulate."
)
REFUSALS = {
    FULL: _TOO_LONG,
    TOO_LONG: _TOO_LONG,
    TOO_SHARP: (
        "this distribution has features too sharp for the reduced engine to resolve. Its moments still work. Use a "
        "shorter freeze."
    ),
    UNBALANCED: (
        "the reduced engine's distribution does not match its exact moments to 1e-10, so it is withheld. The moments "
        "still work. Use less extreme rates or losses, or simulate."
    ),
}
