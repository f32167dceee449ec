"""Plan to the source of kernels, for the rules of individuals.

`program` lowers a model. A phase becomes one function, from `at_once` or `in_turn`, and so does an aggregate. They are
put together from parts that share an `Emitter`: `drivers` goes through individuals, `sets` and `surveys` find and sum
up others, `firings` draws a rule and computes its values, and `writer` alone stores them. `shortcuts` names every
departure from the plain way. Generated code reaches its data through the tables of `layout`.
"""
