use statefold::model;

model! { struct M {
    state q: Rotation; obs y[3];
    init { q ~ Normal(Rotation::identity(), 1); }
    step { next(q) ~ Normal(q + q, 1); }
    observe { y ~ Normal(q * [0, 0, 1], 1); }
} }

model! { struct M {
    state q: Rotation; obs y;
    init { q ~ Normal(0, 1); }
    step { next(q) = q; }
    observe { y ~ Normal(q.angle(), 1); }
} }

model! { struct M {
    state q: Rotation; obs y;
    init { q ~ Normal(Rotation::identity(), 1); }
    step { next(q) = q; }
    observe { y ~ Normal(q[0], 1); }
} }

model! { struct M {
    state v[2]; obs y[2];
    init { v ~ Normal(0, 1); }
    step { next(v) = v; }
    observe { y ~ Normal(v.cross(v), 1); }
} }

model! { struct M {
    table ground(east, north);
    state x; obs y;
    init { x ~ Normal(0, 1); }
    step { next(x) = x; }
    observe { y ~ Normal(ground(x), 1); }
} }

model! { struct M {
    state x; obs y; input dt;
    init { x ~ Normal(0, 1); }
    step { flow(dt) { d(x) ~ Laplace(-x, 1); } }
    observe { y ~ Normal(x, 1); }
} }

model! { struct M {
    param n;
    state x[3]; obs y;
    init { x ~ Normal(0, 1); }
    step { for i in 0..n { next(x[i]) = x[i]; } }
    observe { y ~ Normal(x[0], 1); }
} }

fn main() {}
