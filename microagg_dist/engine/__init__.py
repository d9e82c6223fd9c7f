"""The plan of a job, and the stages that turn its records into groups."""
