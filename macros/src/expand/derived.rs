//! The hidden methods of `Model` that serve the Kalman family, and the traits of regimes.

use proc_macro2::TokenStream;
use quote::quote;

use super::code::Body;
use super::stated;
use crate::checked::{Block, Family, Model};
use crate::graph::{Callee, Id, Level, Node, Tree};
use crate::kalman::{Derived, Factor, Leaf, Local, Unrolled};
use crate::syntax::{Kind, Role};

fn columns(columns: &[Vec<Id>]) -> Tree {
    Tree::Array(columns.iter().map(|column| Tree::vector(column)).collect())
}

fn factor(factor: &Factor) -> Tree {
    Tree::Call(
        Callee::Constructor("Factor::new"),
        vec![columns(&factor.columns), Tree::vector(&factor.pivots)],
    )
}

fn local(law: &Local) -> Tree {
    let parts = vec![Tree::vector(&law.mean), columns(&law.columns), factor(&law.noise)];
    Tree::Call(Callee::Constructor("Local::new"), parts)
}

/// A function's body for `tree`, in which the regimes that `block` draws are those of `__point`.
pub fn given_regimes(
    model: &Model,
    block: &Block,
    tree: &Tree,
    terms: &mut Vec<Id>,
) -> TokenStream {
    let mut body = Body::new(&model.graph, Level::Particle, quote!(__S), terms);
    for (id, state) in block.regimes() {
        let variable = body.claim(id);
        body.statements.extend(quote!(let #variable = __point[#state];));
    }
    body.finish(tree)
}

pub fn methods(model: &Model, derived: &Derived, terms: &mut Vec<Id>) -> TokenStream {
    let Model { states, observations, .. } = *model;
    let (step, point) =
        (quote!(&self, __step: &::statefold::model::Step<Self>), quote!(__point: [__S; #states]));
    let now = quote!(#step, __state: [__S; #states]);
    let ahead = quote!(#now, __previous: [__S; #observations], #point);
    let signatures = [
        (&model.init, quote!(__initial_law), None, quote!(#step, #point)),
        (&model.step, quote!(__next_law), Some(quote!(__next_mean)), ahead.clone()),
        (&model.observe, quote!(__observation_law), Some(quote!(__observation_mean)), now),
    ];
    let mut items = derivation(model, derived);
    for ((block, name, of_mean, arguments), law) in signatures.into_iter().zip(&derived.laws) {
        let Some(law) = law else { continue };
        let (rows, body) = (law.mean.len(), given_regimes(model, block, &local(law), terms));
        let result = quote!(::statefold::__private::LocalLaw<__S, #rows, #states>);
        items.extend(stated(name, &arguments, result, body));
        if let Some(name) = of_mean {
            let body = given_regimes(model, block, &Tree::vector(&law.mean), terms);
            items.extend(stated(name, &arguments, quote!([__S; #rows]), body));
        }
    }
    let names = ["__next_linearised", "__observation_linearised"];
    for ((name, law), noise) in names.into_iter().zip(&derived.laws[1..]).zip(&derived.noises) {
        let parts = law.as_ref().zip(noise.as_ref());
        items.extend(parts.map(|parts| super::linearised::method(model, name, parts, terms)));
    }
    if let Some([first, later]) = derived.regimes {
        let [first, later] = [(&model.init, first), (&model.step, later)]
            .map(|(block, id)| given_regimes(model, block, &Tree::Leaf(id), terms));
        let body = quote!(if __step.index == 0 { #first } else { #later });
        items.extend(stated(quote!(__regime_probability), &ahead, quote!(__S), body));
    }
    items.extend(derived.unrolled.as_ref().map(|code| unrolled(code, states, observations)));
    items
}

fn derivation(model: &Model, derived: &Derived) -> TokenStream {
    let graph = &model.graph;
    let [initial, transition, observation] = derived.laws.each_ref().map(Option::is_some);
    let steps = || derived.laws[1..].iter().flatten();
    let [transition_noise_varies, observation_noise_varies] = [1, 2].map(|k| {
        let noise = derived.laws[k].as_ref().map_or(vec![], |law| law.noise.ids());
        graph.reads(&noise, |node| matches!(node, Node::State(_)))
    });
    let diagonal = [1, 2].map(|k| {
        let is_single = |(k, column): (usize, &Vec<Id>)| {
            column.iter().enumerate().all(|(i, &id)| i == k || graph.is_zero(id))
        };
        derived.laws[k]
            .as_ref()
            .is_some_and(|law| law.noise.columns.iter().enumerate().all(is_single))
    });
    let spread = graph.reachable(&steps().flat_map(Local::spread).collect::<Vec<_>>());
    let reads = |wanted: &dyn Fn(&Node) -> bool| spread.iter().any(|&id| wanted(graph.node(id)));
    let inputs = (0..model.inputs).filter(|&i| reads(&|node| *node == Node::Input(i)));
    let spread_inputs =
        if transition && observation && !reads(&|node| matches!(node, Node::Time { .. })) {
            quote!(Some(&[#(#inputs),*]))
        } else {
            quote!(None)
        };
    let operations = derived.unrolled.as_ref().map_or(0, Unrolled::operations);
    let linearised = derived.noises.each_ref().map(Option::is_some);
    let diffuse = model.init.is_diffuse();
    let mut draws =
        [&model.init, &model.step, &model.observe].into_iter().flat_map(|block| &block.draws);
    let has_moments = !draws.any(|draw| draw.law.calls(Callee::Sampled));
    // Beside a rotation, a derived law holds only to first order.
    let normal_observation = observation
        && model.observe.draws.iter().all(|draw| draw.family == Family::Normal)
        && !model.variables.has_output(Kind::Rotation);
    let drawn_readings = crate::facts::drawn_readings(model)
        .map_or(quote!(None), |readings| quote!(Some(&[#(#readings),*])));
    quote! {
        const __DERIVATION: ::statefold::__private::Derivation = ::statefold::__private::Derivation {
            initial: #initial,
            transition: #transition,
            observation: #observation,
            transition_noise_varies: #transition_noise_varies,
            observation_noise_varies: #observation_noise_varies,
            diagonal_noises: [#(#diagonal),*],
            linearised: [#(#linearised),*],
            spread_inputs: ::core::option::Option::#spread_inputs,
            operations: #operations,
            diffuse: #diffuse,
            has_moments: #has_moments,
            normal_observation: #normal_observation,
            drawn_readings: ::core::option::Option::#drawn_readings,
        };
    }
}

fn unrolled(code: &Unrolled, states: usize, observations: usize) -> TokenStream {
    let read = |leaf: &Leaf| match *leaf {
        Leaf::Column(k, i) => quote!(__factor.columns[#k][#i]),
        Leaf::Pivot(k) => quote!(__factor.pivots[#k]),
        Leaf::Slope(k, i) => quote!(__law.columns[#k][#i]),
        Leaf::NoiseColumn(k, i) => quote!(__law.noise.columns[#k][#i]),
        Leaf::NoisePivot(k) => quote!(__law.noise.pivots[#k]),
    };
    let (leaves, mut no_slots): (Vec<_>, _) = (code.leaves.iter().map(read).collect(), vec![]);
    let mut write = |finish: &dyn Fn(Body) -> TokenStream| {
        finish(Body::new(&code.graph, Level::Particle, quote!(__S), &mut no_slots).reading(&leaves))
    };
    let predict = write(&|body| body.finish(&factor(&code.predicted)));
    let covariance = write(&|body| body.finish(&Tree::matrix(&code.covariance, states)));
    let mut arms = TokenStream::new();
    for (p, (row, after, absorbed)) in code.readings.iter().enumerate() {
        let changed =
            code.before.ids().into_iter().zip(after.ids()).filter(|(old, new)| old != new);
        let (places, values): (Vec<_>, Vec<_>) = changed.unzip();
        let places = places.into_iter().map(|id| match *code.graph.node(id) {
            Node::State(n) => &leaves[n],
            _ => unreachable!("a reading changes only the entries of its own group"),
        });
        let live =
            |ids: &[Id]| (0..states).filter(|&i| !code.graph.is_zero(ids[i])).collect::<Vec<_>>();
        let (seen, moved, count) = (live(row), live(&absorbed.covariance), values.len());
        let (all, numbers) = (0..count, [absorbed.variance, absorbed.inverse]);
        let parts = [&values[..], row, &absorbed.covariance, &numbers].map(Tree::vector);
        let body = write(&|body| body.finish(&Tree::Tuple(parts.to_vec())));
        arms.extend(quote! {
            #p => {
                let (__new, __row, __covariance, [__variance, __inverse]): ([__S; #count], _, _, _) = { #body };
                let __surprise = __innovation #(- __row[#seen] * __shift[#seen])*;
                let _: [__S; #states] = __row;
                let __pull = __surprise * __inverse;
                #(__shift[#moved] = ::statefold::Number::mul_add(__covariance[#moved], __pull, __shift[#moved]);)*
                #(#places = __new[#all];)*
                ::statefold::__private::Absorbed::new(__covariance, __variance, __inverse, __surprise)
            }
        });
    }
    let square = quote!(::statefold::__private::FactorOf<__S, #states>);
    let law = |rows| quote!(__law: &::statefold::__private::LocalLaw<__S, #rows, #states>);
    let (transition, observation) = (law(states), law(observations));
    let (given, vector) = (quote!(__factor: &#square), quote!([__S; #states]));
    let absorb = stated(
        quote!(__absorb),
        &quote!(__factor: &mut #square, __shift: &mut #vector, #observation, __reading: usize, __innovation: __S),
        quote!(::statefold::__private::Absorbed<__S, #vector>),
        quote!(match __reading { #arms _ => ::core::unreachable!() }),
    );
    let predict = stated(quote!(__predict), &quote!(#given, #transition), square, predict);
    let covariance = stated(quote!(__covariance), &given, quote!([#vector; #states]), covariance);
    quote!(#predict #covariance #absorb)
}

/// `Regimes`, and `ConditionallyGaussian` if the other states have a local law in each of them.
pub fn regime_traits(model: &Model, derived: &Derived) -> TokenStream {
    let (graph, wholes) = (&model.graph, model.variables.wholes());
    if wholes.is_empty() {
        return TokenStream::new();
    }
    let count = wholes.iter().fold(1usize, |total, (_, count)| total.saturating_mul(*count));
    let mut traits = super::implement(
        model,
        quote!(::statefold::model::Regimes),
        quote!(type Probabilities = [f64; #count];),
    );
    let kinds = model.variables.kinds(Role::State);
    let is_whole = |i: usize| matches!(kinds[i], Kind::Whole(_));
    let ([Some(_), Some(transition), Some(_)], Some(probabilities)) =
        (&derived.laws, derived.regimes)
    else {
        return traits;
    };
    if graph.reads(&probabilities, |node| matches!(*node, Node::State(i) if !is_whole(i))) {
        return traits;
    }
    let means = (0..model.states).filter(|&i| !is_whole(i)).map(|i| transition.mean[i]);
    let moves: Vec<_> = means.chain(transition.spread()).collect();
    let reads_old = graph.reads(&moves, |node| matches!(*node, Node::State(i) if is_whole(i)));
    let reads_new = graph.reads(&moves, |node| matches!(node, Node::Drawn { .. }));
    let states = model.states;
    let exact = (wholes.len() == states && model.observe.has_density()).then(|| {
        stated(
            quote!(__exact_log_density),
            &quote!(&self, __step: &::statefold::model::Step<Self>, __state: [__S; #states]),
            quote!(__S),
            quote!(::statefold::model::ObservationDensity::observation_log_density(
                self, __step, __state
            )),
        )
    });
    let is_exact = exact.is_some();
    let items = quote! {
        const __READS_OLD_REGIME: bool = #reads_old;
        const __READS_NEW_REGIME: bool = #reads_new;
        const __HAS_EXACT_DENSITY: bool = #is_exact;
        #exact
    };
    traits.extend(super::implement(
        model,
        quote!(::statefold::model::ConditionallyGaussian),
        items,
    ));
    traits
}
