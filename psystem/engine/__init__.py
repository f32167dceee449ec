"""Plan and state to the next state.

`simulate` is the step loop. It takes a `state` on, with the executors of counted `objects` and of `individuals`.
"""
