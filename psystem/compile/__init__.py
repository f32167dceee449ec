"""Rule IR to plan: expressions are evaluated, rules are ground with array operations, and blocks are found."""
