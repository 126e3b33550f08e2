"""The pricing equation is solved on a grid by giving a `Mesh`, an `Operator` and step conditions to `rollback`."""
