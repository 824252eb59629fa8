"""A channel from its own past: `tracker` keeps its `pages`, `learner` fits weights, `blend` makes them safe."""
