"""Reading a table: `load` gives a sheet, `infer` decides its layout, and `apply` follows that."""
