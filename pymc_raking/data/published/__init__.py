"""Published margins: as the user gives them, as tables of the panel's columns, and as targets."""
