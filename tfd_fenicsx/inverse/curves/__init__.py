"""The fit of free curves. docs/fit.md has the method. The modules build on each other so:

linearisation, prior      the linear problem, as a state-space model
kalman, posterior         its marginal likelihood and its posterior
scores, places, shapes    the moves of the search for a prior; and `search`, their order
noise                     the likeliest correlation of the noise
start, state              the fit's first iterate, and its linear problem at each later one
weighting, thinning       the fit's choice of noise and of nodes
fit                       the iteration
band, sensitivity         the errors
verdict, findings         what is reported
"""
