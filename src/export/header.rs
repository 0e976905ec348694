//! The C header, written at compile time, when the target's sizes are known.

use super::calls::{Calls, Export};
use super::shape::Shape;
use super::status::CODES;
use crate::model::Health;

/// `@` stands for the export's name, and each `$` for what `Text::fill` says.
const TEMPLATE: &str = "\
/* The filter @, as exported by statefold for one target. Take this header again after each build. */
#ifndef STATEFOLD_@_H
#define STATEFOLD_@_H
#include <stddef.h>
#include <stdint.h>

#ifndef STATEFOLD_CODES
#define STATEFOLD_CODES
/* What the functions return. After an error from a step, the filter is as it was. */
enum {
$c};
/* The bits of an estimate's warnings. With none, it is sound. */
enum {
$w};
#ifdef __cplusplus
#define STATEFOLD_ALIGNED(bytes) alignas(bytes)
#else
#define STATEFOLD_ALIGNED(bytes) _Alignas(bytes)
#endif
#endif

#ifdef __cplusplus
extern \"C\" {
#endif

typedef $t @_real;
/* The length of each list, and where each name starts in it. */
enum {
$n};

/* You own this storage. Do not copy it, or use it from two threads at once. */
typedef struct { STATEFOLD_ALIGNED($a) unsigned char bytes[$b]; } @_filter;

typedef struct {
    @_real mean[@_states];
    @_real covariance[@_states][@_states];
    double log_density;
    uint32_t warnings;
} @_estimate;

typedef struct {
    @_real state_mean[@_states];
    @_real state_covariance[@_states][@_states];
    @_real observation_mean[@_observations];
    @_real observation_covariance[@_observations][@_observations];
} @_outlook;

/* Builds the filter. `size` is sizeof(@_filter). A `count` of 0 takes the parameters' defaults. */
int @_init(@_filter *filter, size_t size, const double *parameters, size_t count, uint64_t seed);
/* NaN marks a missing reading. `input` may be null if the model has none. */
int @_step(@_filter *filter, const @_real *observation, const @_real *input, @_estimate *estimate);
/* Looks `horizon` steps ahead, with a row of `inputs` for each. */
int @_forecast(@_filter *filter, const @_real *inputs, size_t horizon, @_outlook *outlook);
int @_progress(@_filter *filter, uint64_t *steps, double *log_likelihood);
int @_reset(@_filter *filter);
/* Writes a checkpoint. `length` gets its size, also if the buffer is too small. */
int @_save(@_filter *filter, void *buffer, size_t size, size_t *length);
int @_restore(@_filter *filter, const void *bytes, size_t length);
/* Frees what the filter holds on the heap, if anything. */
int @_destroy(@_filter *filter);
/* What a code means. */
const char *@_message(int code);
/* Writes the cause of the filter's latest error, with its values, as a string cut to `size`. */
int @_last_error(const @_filter *filter, char *buffer, size_t size);
/* This header. */
const char *@_header(void);

#ifdef __cplusplus
}
#endif
#endif
";

/// The first `N` bytes of a text, and its whole length.
#[derive(Debug)]
#[expect(missing_docs, reason = "public only for the code that `export_c!` writes")]
pub struct Text<const N: usize> {
    pub bytes: [u8; N],
    pub length: usize,
}

/// `for`, in a constant function.
macro_rules! each {
    ($i:ident, $item:pat in $items:expr => $body:block) => {{
        let (items, mut $i) = ($items, 0);
        while $i < items.len() {
            let $item = items[$i];
            $body
            $i += 1;
        }
    }};
}

impl<const N: usize> Text<N> {
    const fn byte(&mut self, byte: u8) {
        if self.length < N {
            self.bytes[self.length] = byte;
        }
        self.length += 1;
    }

    const fn words(&mut self, words: &[&str]) {
        each!(n, word in words => { each!(i, byte in word.as_bytes() => { self.byte(byte) }) });
    }

    const fn number(&mut self, number: usize) {
        if number >= 10 {
            self.number(number / 10);
        }
        self.byte(b'0' + (number % 10) as u8);
    }

    /// Ends a line of an enumeration.
    const fn is(&mut self, value: usize) {
        self.words(&[" = "]);
        self.number(value);
        self.words(&[",\n"]);
    }

    const fn shared(&mut self, name: &str, value: usize) {
        self.words(&["    STATEFOLD_"]);
        each!(i, byte in name.as_bytes() => { self.byte(byte.to_ascii_uppercase()) });
        self.is(value);
    }

    const fn fill(&mut self, key: u8, shape: &Shape) {
        match key {
            b'a' => self.number(shape.alignment),
            b'b' => self.number(shape.bytes),
            b'c' => each!(code, (name, _) in &CODES => { self.shared(name, code) }),
            b't' => self.words(&[if shape.is_double { "double" } else { "float" }]),
            b'w' => each!(bit, name in &Health::WARNINGS => { self.shared(name, 1 << bit) }),
            _ => each!(n, role in &["_state", "_observation", "_input", "_parameter"] => {
                self.words(&["    ", shape.name, role, "s"]);
                self.is(shape.sizes[n]);
                each!(i, (name, index) in shape.names[n] => {
                    self.words(&["    ", shape.name, role, "_", name]);
                    self.is(index);
                });
            }),
        }
    }
}

impl Export<dyn Calls> {
    /// It ends with a zero.
    pub const fn header<const N: usize>(&self) -> Text<N> {
        let (mut text, mut is_key) = (Text { bytes: [0; N], length: 0 }, false);
        each!(i, byte in TEMPLATE.as_bytes() => {
            match byte {
                _ if is_key => text.fill(byte, &self.shape),
                b'@' => text.words(&[self.shape.name]),
                b'$' => {}
                _ => text.byte(byte),
            }
            is_key = byte == b'$';
        });
        text.byte(0);
        text
    }
}
