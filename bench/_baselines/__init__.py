"""What zoro is compared with: acados's own update, NumPy, and the whole tube problem."""
