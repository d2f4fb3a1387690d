"""Reading every kind of source into the warehouse's tables. Private."""
