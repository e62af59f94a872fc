"""An editor for each kind of rule defines its form's fields, reads them, and saves the rule."""
