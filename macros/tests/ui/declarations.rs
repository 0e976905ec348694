use statefold::model;

model! { struct M {
    param q, r > 0; state x; obs y;
    init { x ~ Normal(0, 1); }
    step { next(x) ~ Normal(x, 1); }
    observe { y ~ Normal(x, 1); }
} }

model! { struct M {
    param phi in (-1, 1) = 2; state x; obs y;
    init { x ~ Normal(0, 1); }
    step { next(x) ~ Normal(x, 1); }
    observe { y ~ Normal(x, 1); }
} }

model! { struct M {
    param phi in (1, -1); state x; obs y;
    init { x ~ Normal(0, 1); }
    step { next(x) ~ Normal(x, 1); }
    observe { y ~ Normal(x, 1); }
} }

model! { struct M {
    state x; obs y > 0;
    init { x ~ Normal(0, 1); }
    step { next(x) ~ Normal(x, 1); }
    observe { y ~ Normal(x, 1); }
} }

model! { struct M {
    parameter a; state x; obs y;
    init { x ~ Normal(0, 1); }
    step { next(x) ~ Normal(x, 1); }
    observe { y ~ Normal(x, 1); }
} }

model! { struct M {
    state x;
    init { x ~ Normal(0, 1); }
    step { next(x) ~ Normal(x, 1); }
    observe { y ~ Normal(x, 1); }
} }

fn main() {}
