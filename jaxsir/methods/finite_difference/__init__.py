"""The pricing equation on a grid: a `Mesh`, an `Operator` and step conditions, given to one `rollback`."""
