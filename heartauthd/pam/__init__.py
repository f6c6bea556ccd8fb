"""The helper that PAM runs, and the editing of PAM's stacks."""
