"""What a method is told beyond the grid's state: which loads may be on, and who follows whom."""
