"""An interpreter that takes an equation as data, so that one program serves all of one shape."""
