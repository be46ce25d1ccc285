"""The kinds of noise beside GS. Each module holds parameters, engine and search ranges."""
