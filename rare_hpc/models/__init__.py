"""Built-in models. Each uses only the public language, so each is also an example."""

# A job's `model = "name"` is the function of that name in the module of that name.
BUILT_IN = (
    "gbm",
    "car",
    "switching_gbm",
    "heated_room",
    "tandem_queue",
    "free_flight",
    "air_traffic",
)
