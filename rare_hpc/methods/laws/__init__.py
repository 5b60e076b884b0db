"""Changes of law that see the whole state. Each is a few arrays, which guide.h5 stores, and a
function that turns them into a `Steering`."""
