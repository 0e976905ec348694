//! The C header, written at compile time, when the target's sizes are known.

use super::declarations::Template;
use super::shape::{Export, Shape};
use super::status::CODES;
use crate::model::Health;

/// `@` stands for the export's name, and each `$` for what `Text::fill` says. The optional parts follow.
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
#if defined(__GNUC__)
#define STATEFOLD_ALIGNED(bytes) __attribute__((aligned(bytes)))
#elif defined(__cplusplus)
#define STATEFOLD_ALIGNED(bytes) alignas(bytes)
#elif __STDC_VERSION__ >= 201112L
#define STATEFOLD_ALIGNED(bytes) _Alignas(bytes)
#else
#error \"this header needs C11 or C++11, or else C99 with GCC or Clang\"
#endif
#endif

#ifdef __cplusplus
extern \"C\" {
#endif

typedef $t @_real;
/* The length of each list, and where each name starts in it. */
enum {
$n};
/* Whether a panic becomes STATEFOLD_PANIC. That takes the feature `std`, and a build that unwinds. */
enum { @_catches_panics = $p };

/* You own this storage: a static, a local, or a block from malloc. Do not copy it, move it, or use it
   from two threads at once. */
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

/* Builds the filter. `size` is sizeof(@_filter). A `count` of 0 takes the parameters' defaults.
   It replaces any filter that the storage holds, and keeps that one if the parameters are refused. */
int @_init(@_filter *filter, size_t size, const double *parameters, size_t count, uint64_t seed);
/* NaN marks a missing reading. `input` may be null if the model has none. */
int @_step(@_filter *filter, const @_real *observation, const @_real *input, @_estimate *estimate);
/* Looks `horizon` steps ahead, with a row of `inputs` for each. */
int @_forecast(@_filter *filter, const @_real *inputs, size_t horizon, @_outlook *outlook);
int @_progress(@_filter *filter, uint64_t *steps, double *log_likelihood);
int @_reset(@_filter *filter);
/* Writes a checkpoint. `length` gets its size, also if the buffer is too small. A null buffer of
   size 0 asks for the size alone. */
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
";

const END: &str = "
#ifdef __cplusplus
}
#endif
#endif
";

/// The first `N` bytes of a text, and its whole length.
#[derive(Debug)]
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
            b'p' => self.number(cfg!(all(feature = "std", panic = "unwind")) as usize),
            b'r' => self.number(shape.regimes),
            b'l' => {
                self.words(&["    ", shape.name, "_tables"]);
                self.is(shape.tables.len());
                each!(index, name in shape.tables => {
                    self.words(&["    ", shape.name, "_table_", name]);
                    self.is(index);
                });
            }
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

    const fn template(&mut self, template: &str, shape: &Shape) {
        let mut is_key = false;
        each!(i, byte in template.as_bytes() => {
            match byte {
                _ if is_key => self.fill(byte, shape),
                b'@' => self.words(&[shape.name]),
                b'$' => {}
                _ => self.byte(byte),
            }
            is_key = byte == b'$';
        });
    }
}

impl<C> Export<C> {
    /// It ends with a zero. Each of the `parts` is a list of templates, and one that several share is
    /// written once.
    pub const fn header<const N: usize>(&self, parts: &[&[Template]]) -> Text<N> {
        let (mut text, mut written) = (Text { bytes: [0; N], length: 0 }, 0u32);
        text.template(TEMPLATE, &self.shape);
        each!(n, part in parts => {
            each!(i, Template { shared, body } in part => {
                if written & shared == 0 {
                    text.byte(b'\n');
                    text.template(body, &self.shape);
                }
                written |= shared;
            });
        });
        text.template(END, &self.shape);
        text.byte(0);
        text
    }
}
