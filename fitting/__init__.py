"""The scripts that fit the constants of `method="auto"`."""
