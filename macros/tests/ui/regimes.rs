use statefold::model;

model! { struct M {
    state k: 0..3; obs y;
    init { k ~ Categorical([1, 1, 1]); }
    step { next(k) = k; }
    observe { y ~ Normal([0, 1][k], 1); }
} }

model! { struct M {
    state k: 0..2; obs y;
    init { k ~ Categorical([1, 1, 1]); }
    step { next(k) = k; }
    observe { y ~ Normal(k, 1); }
} }

model! { struct M {
    state k: 0..2; obs y;
    init { k ~ Categorical([2, -1]); }
    step { next(k) = k; }
    observe { y ~ Normal(k, 1); }
} }

model! { struct M {
    state k: 0..2; obs y;
    init { k ~ Categorical([1, 1]); }
    step { next(k) ~ Categorical([[1, 1], [0, 0]][k]); }
    observe { y ~ Normal(k, 1); }
} }

model! { struct M {
    state x; obs y;
    init { x ~ Normal(0, 1); }
    step { next(x) = x; }
    observe { y ~ Normal([0, 1][x], 1); }
} }

model! { struct M {
    state x; obs y;
    init { x ~ Stationary; }
    step { next(x) ~ Normal(sin(x), 1); }
    observe { y ~ Normal(x, 1); }
} }

model! { struct M {
    state x; obs y;
    init { x ~ Normal(0, 1); }
    step { next(x) = x; }
    observe { y ~ Mixture([1, 1, 1], Normal(x, 1), Normal(0, 9)); }
} }

fn main() {}
