"""How an experiment was randomised: which labels are arms, in which periods, and by units or by clusters."""
