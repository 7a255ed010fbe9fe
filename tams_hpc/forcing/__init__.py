"""A model whose keys change with time, as the job's [forcing] says."""
