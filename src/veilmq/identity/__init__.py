"""Who a client is: passwords, tokens, the keys that they are checked with, and the users behind them."""
