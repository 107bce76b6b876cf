"""How contenders are timed: in turns, and by one loop for all."""
