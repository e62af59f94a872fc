"""This package restores a backup without undoing the withdrawals and erasures made since."""
