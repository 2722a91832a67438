"""What an operator sends to a running site: rollouts, caps and meter exports."""
