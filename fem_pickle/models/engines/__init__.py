"""The engines solve and differentiate: steady, linear in time, or stepped. They know no physics."""
