//! The symbols of an export.

#[doc(hidden)]
#[macro_export]
macro_rules! __export_symbols {
    ($name:ident, $constructor:ident($($argument:expr),*), $($part:ident $(<$size:literal>)? $(+)?)*) => {
        #[allow(unsafe_code)]
        const _: () = {
            use ::core::ffi::{c_char, c_void};
            use $crate::__private::export as __export;

            const fn __whole() -> __export::Export<impl ::core::marker::Copy + __export::Calls $(+ __export::$part $(<$size>)?)*> {
                let export = __export::Export::$constructor(::core::stringify!($name), $($argument),*);
                $(let export = $crate::__export_symbols!(@fitted $part, export);)*
                export
            }
            const __PARTS: &[&[__export::declarations::Template]] = &[$(__export::declarations::$part),*];
            static __HEADER: [u8; __whole().header::<0>(__PARTS).length] = __whole().header(__PARTS).bytes;

            #[unsafe(export_name = ::core::concat!(::core::stringify!($name), "_header"))]
            extern "C" fn __header() -> *const c_char {
                __HEADER.as_ptr().cast()
            }

            #[unsafe(export_name = ::core::concat!(::core::stringify!($name), "_message"))]
            extern "C" fn __message(code: __export::Code) -> *const c_char {
                __export::message(code).as_ptr()
            }

            $crate::__export_symbols!(@part $name, Calls);
            $($crate::__export_symbols!(@part $name, $part);)*
        };
    };

    (@fitted Smooth, $export:ident) => {
        $export.with_smoother(|filter, observations, inputs, estimates| {
            $crate::model::Smoother::smooth_into_with(&filter.smoother(), observations, inputs, estimates)
        })
    };
    (@fitted Gradient, $export:ident) => {
        $export.with_gradient(|filter, observations, inputs, show| {
            let found = filter.likelihood_gradient_with(observations, inputs)?;
            show(&found.gradient);
            ::core::result::Result::Ok(found.log_likelihood)
        })
    };
    (@fitted Regimes, $export:ident) => { $export.with_regimes() };
    (@fitted Tables, $export:ident) => { $export.with_tables() };
    (@fitted $part:ident, $export:ident) => { $export };

    (@part $name:ident, Calls) => {
        $crate::__export_symbols!(@calls $name, Calls:
            init(storage: *mut c_void, size: usize, values: *const f64, count: usize, seed: u64)
            step(storage: *mut c_void, observation: *const c_void, input: *const c_void, estimate: *mut c_void)
            forecast(storage: *mut c_void, inputs: *const c_void, horizon: usize, forecast: *mut c_void)
            progress(storage: *mut c_void, steps: *mut u64, log_likelihood: *mut f64)
            reset(storage: *mut c_void)
            save(storage: *mut c_void, buffer: *mut c_void, size: usize, length: *mut usize)
            restore(storage: *mut c_void, bytes: *const c_void, length: usize)
            destroy(storage: *mut c_void)
            last_error(storage: *const c_void, buffer: *mut c_char, size: usize));
    };
    (@part $name:ident, Run) => {
        $crate::__export_symbols!(@calls $name, Run:
            run(storage: *mut c_void, observations: *const c_void, inputs: *const c_void, steps: usize, estimates: *mut c_void, warnings: *mut u32));
    };
    (@part $name:ident, SetState) => {
        $crate::__export_symbols!(@calls $name, SetState:
            set_state(storage: *mut c_void, mean: *const c_void, covariance: *const c_void));
    };
    (@part $name:ident, SetParameters) => {
        $crate::__export_symbols!(@calls $name, SetParameters:
            set_parameters(storage: *mut c_void, values: *const f64, count: usize));
    };
    (@part $name:ident, Tails) => {
        $crate::__export_symbols!(@calls $name, Tails:
            quantile(storage: *mut c_void, inputs: *const c_void, horizon: usize, weights: *const c_void, probability: f64, value: *mut c_void)
            shortfall(storage: *mut c_void, inputs: *const c_void, horizon: usize, weights: *const c_void, probability: f64, value: *mut c_void)
            cdf(storage: *mut c_void, inputs: *const c_void, horizon: usize, weights: *const c_void, value: f64, probability: *mut f64)
            quantile_of_state(storage: *mut c_void, component: usize, probability: f64, value: *mut c_void));
    };
    (@part $name:ident, Regimes) => {
        $crate::__export_symbols!(@calls $name, Regimes:
            regime_probabilities(storage: *mut c_void, probabilities: *mut f64));
    };
    (@part $name:ident, Tables) => {
        $crate::__export_symbols!(@calls $name, Tables:
            init_with_tables(storage: *mut c_void, size: usize, values: *const f64, count: usize, seed: u64, tables: *const c_void));
    };
    (@part $name:ident, Sensors) => {
        $crate::__export_symbols!(@calls $name, Sensors:
            set_inputs(storage: *mut c_void, time: f64, inputs: *const c_void)
            update(storage: *mut c_void, time: f64, sensor: *const c_char, values: *const c_void, count: usize, inputs: *const c_void, assessment: *mut c_void)
            predict_to(storage: *mut c_void, time: f64)
            latest(storage: *mut c_void, estimate: *mut c_void, time: *mut f64)
            set_window(storage: *mut c_void, delay: f64)
            set_gate(storage: *mut c_void, sensor: *const c_char, gate: *const c_void)
            readmit(storage: *mut c_void, sensor: *const c_char));
    };
    (@part $name:ident, Timeline) => {
        $crate::__export_symbols!(@calls $name, Timeline:
            timeline(storage: *mut c_void, log: *const c_void, count: usize, rows: *const c_void, steps: *mut usize));
    };
    (@part $name:ident, Simulate) => {
        $crate::__export_symbols!(@calls $name, Simulate:
            simulate(job: *const c_void, inputs: *const c_void, steps: usize, states: *mut c_void, observations: *mut c_void));
    };
    (@part $name:ident, Smooth) => {
        $crate::__export_symbols!(@calls $name, Smooth:
            smooth(job: *const c_void, series: *const c_void, estimates: *mut c_void, log_likelihood: *mut f64));
    };
    (@part $name:ident, Diagnose) => {
        $crate::__export_symbols!(@calls $name, Diagnose:
            diagnose(job: *const c_void, series: *const c_void, level: f64, transforms: *mut f64, checks: *mut c_void, is_sound: *mut ::core::ffi::c_int));
    };
    (@part $name:ident, Gradient) => {
        $crate::__export_symbols!(@calls $name, Gradient:
            likelihood_gradient(job: *const c_void, series: *const c_void, log_likelihood: *mut f64, gradient: *mut f64));
    };
    (@part $name:ident, Fit) => {
        $crate::__export_symbols!(@calls $name, Fit:
            fit(job: *const c_void, series: *const c_void, count: usize, options: *const c_void, result: *mut c_void));
    };
    (@part $name:ident, FitIterated) => {
        $crate::__export_symbols!(@calls $name, FitIterated:
            fit_iterated(job: *const c_void, series: *const c_void, options: *const c_void, result: *mut c_void));
    };
    (@part $name:ident, Posterior) => {
        $crate::__export_symbols!(@calls $name, Posterior:
            sample_posterior(job: *const c_void, series: *const c_void, options: *const c_void, draws: *mut f64, r_hat: *mut f64, sizes: *mut f64));
    };
    (@part $name:ident, Calibrate) => {
        $crate::__export_symbols!(@calls $name, Calibrate:
            calibrate(job: *const c_void, inputs: *const c_void, steps: usize, runs: usize, states: *mut c_void, result: *mut c_void));
    };

    (@calls $name:ident, $part:ident: $($call:ident($($argument:ident: $kind:ty),*))*) => {$(
        const _: () = {
            #[unsafe(export_name = ::core::concat!(::core::stringify!($name), "_", ::core::stringify!($call)))]
            unsafe extern "C" fn __call($($argument: $kind),*) -> __export::Code {
                // SAFETY: the header asks of C what this call needs.
                unsafe { __export::$part::$call(const { &__whole().calls }, $($argument),*) }
            }
        };
    )*};
}
