"""The empirical characteristic function (ECF) method."""
