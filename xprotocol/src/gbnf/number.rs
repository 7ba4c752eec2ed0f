//! Ranges of numbers, and the digits that spell them.
//!
//! Numbers are fixed-point, with 18 decimal places. A validator reads a decimal as the nearest
//! `f64`, so an exclusive bound starts at the next `f64` and not at the next decimal.

use serde_json::Number;

use super::grammar::Expr;

const PLACES: u32 = 18;
const ONE: i128 = 10i128.pow(PLACES);
/// Below this, every integer is an `f64`, so rounding a decimal cannot carry it past one.
const MAX_DECIMAL: i128 = (10i128.pow(15) - 1) * ONE;
/// How many integers are listed one by one, where no short rule covers them all.
const MAX_LISTED: i128 = 200;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Numbers {
    min: i128,
    max: i128,
    wholeness: Wholeness,
}

impl Numbers {
    pub(super) const ALL: Self =
        Self { min: -i128::MAX, max: i128::MAX, wholeness: Wholeness::Either };

    pub(super) fn that_are(wholeness: Wholeness) -> Self {
        Self { wholeness, ..Self::ALL }
    }

    pub(super) fn bounded(side: Side, limit: &Number) -> Option<Self> {
        let exclusive = matches!(side, Side::Above | Side::Below);
        Some(match side {
            Side::AtLeast | Side::Above => Self { min: least(limit, 1, exclusive)?, ..Self::ALL },
            Side::AtMost | Side::Below => Self { max: -least(limit, -1, exclusive)?, ..Self::ALL },
        })
    }

    /// Only the whole multiples: validators disagree on the others.
    pub(super) fn multiples(of: &Number) -> Option<Self> {
        let step = least(of, 1, false)?;
        let exact = step > 0 && step == -least(of, -1, false)? && step <= MAX_DECIMAL;
        exact.then(|| Self::that_are(Wholeness::MultipleOf(step / gcd(step, ONE))))
    }

    pub(super) fn meet(&self, other: &Self) -> Option<Self> {
        let wholeness = match (self.wholeness, other.wholeness) {
            (Wholeness::Either, only) | (only, Wholeness::Either) => only,
            (Wholeness::MultipleOf(a), Wholeness::MultipleOf(b)) => {
                Wholeness::MultipleOf((a / gcd(a, b)).checked_mul(b)?)
            }
            (a, b) => (a == b).then_some(a)?,
        };
        let min = self.min.max(other.min);
        let max = self.max.min(other.max);
        (min <= max).then_some(Self { min, max, wholeness })
    }

    pub(super) fn spell(&self) -> Expr {
        let (first, last) = self.integer_range();
        let integers = signed(first, last, naturals);
        match self.wholeness {
            _ if *self == Self::ALL => Expr::alt([integers, scientific()]),
            Wholeness::Either => Expr::alt([integers, self.decimals(MAX_DECIMAL, 0)]),
            Wholeness::WHOLE => integers,
            Wholeness::MultipleOf(_) => Expr::alt(self.listed().map(|n| Expr::text(n.to_string()))),
            // Within these limits, an `f64` cannot round the decimal to an integer.
            Wholeness::Fractional => self.decimals(10i128.pow(9) * ONE, ONE / 1_000_000),
        }
    }

    /// The integers in the set that are nearest to zero.
    pub(super) fn listed(&self) -> impl Iterator<Item = i128> {
        let ((min, max), step) = match self.wholeness {
            Wholeness::Fractional => ((1, 0), 1),
            Wholeness::Either => (self.integer_range(), 1),
            Wholeness::MultipleOf(step) => (self.integer_range(), step),
        };
        nearest_zero(ceiling(min, step), max.div_euclid(step)).map(move |n| n * step)
    }

    /// Those written with a point, up to `limit` in size and at least `margin` from any integer.
    fn decimals(&self, limit: i128, margin: i128) -> Expr {
        signed(self.min.max(-limit), self.max.min(limit), |min, max| {
            Expr::alt(split(min, max, ONE).filter_map(|((first, last), (min, max))| {
                let min = min.max(margin);
                let max = max.min(ONE - margin);
                (min <= max).then(|| Expr::seq([naturals(first, last), fraction(min, max)]))
            }))
        })
    }

    /// Stops where a parser would start to round.
    fn integer_range(&self) -> Range {
        (ceiling(self.min, ONE).max(i64::MIN.into()), self.max.div_euclid(ONE).min(u64::MAX.into()))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Wholeness {
    Either,
    Fractional,
    MultipleOf(i128),
}

impl Wholeness {
    pub(super) const WHOLE: Self = Self::MultipleOf(1);
}

#[derive(Clone, Copy)]
pub(super) enum Side {
    AtLeast,
    Above,
    AtMost,
    Below,
}

impl Side {
    pub(super) fn opposite(self) -> Self {
        match self {
            Self::AtLeast => Self::Below,
            Self::Above => Self::AtMost,
            Self::AtMost => Self::Above,
            Self::Below => Self::AtLeast,
        }
    }
}

/// The least fixed-point number that is at least, or if `exclusive` above, `sign * limit`.
fn least(limit: &Number, sign: i8, exclusive: bool) -> Option<i128> {
    let float = limit.as_f64()? * f64::from(sign);
    if float.abs() >= 1e15 && float.fract() == 0.0 {
        let whole = limit.as_i128().map_or(float as i128, |whole| whole * i128::from(sign));
        return Some(whole.clamp(-100 * ONE, 100 * ONE) * ONE + i128::from(exclusive));
    }
    let float = if exclusive { float.next_up() } else { float };
    let text = float.abs().to_string();
    let (whole, fraction) = text.split_once('.').unwrap_or((&text, ""));
    let places = PLACES as usize;
    let truncated: i128 = format!("{whole}{fraction:0<places$.places$}").parse().ok()?;
    Some(if float < 0.0 { -truncated } else { truncated + i128::from(fraction.len() > places) })
}

fn scientific() -> Expr {
    let sign = Expr::Class(vec![('+', '+'), ('-', '-')]).times(0, 1);
    let exponent =
        Expr::seq([Expr::Class(vec![('E', 'E'), ('e', 'e')]), sign, digit(0, 9).times(1, 2)]);
    let mantissa = Expr::seq([naturals(0, MAX_DECIMAL / ONE), fraction(0, ONE - 1).times(0, 1)]);
    Expr::seq([Expr::text("-").times(0, 1), mantissa, exponent.times(0, 1)])
}

fn fraction(min: i128, max: i128) -> Expr {
    Expr::seq([Expr::text("."), digits(min, max, PLACES, Zeros::Optional)])
}

fn signed(min: i128, max: i128, magnitudes: impl Fn(i128, i128) -> Expr) -> Expr {
    let range = |min, max| if min <= max { magnitudes(min, max) } else { Expr::NEVER };
    Expr::alt([range(min.max(0), max), Expr::seq([Expr::text("-"), range((-max).max(1), -min)])])
}

fn naturals(min: i128, max: i128) -> Expr {
    if min == max {
        return Expr::text(min.to_string());
    }
    let width = |n: i128| n.checked_ilog10().unwrap_or(0) + 1;
    let short = width(min);
    let long = width(max);
    if short == long {
        return digits(min, max, short, Zeros::Written);
    }
    let shortest = digits(min, 10i128.pow(short) - 1, short, Zeros::Written);
    let between = (short + 1 < long)
        .then(|| Expr::seq([digit(1, 9), digit(0, 9).times(short as usize, long as usize - 2)]));
    let longest = digits(10i128.pow(long - 1), max, long, Zeros::Written);
    Expr::alt([shortest].into_iter().chain(between).chain([longest]))
}

/// Whether a run of digits may stop early, as though it went on with zeros.
#[derive(Clone, Copy, PartialEq)]
enum Zeros {
    Written,
    Optional,
}

fn digits(min: i128, max: i128, width: u32, zeros: Zeros) -> Expr {
    let Some(rest) = width.checked_sub(1) else { return Expr::EMPTY };
    let shortest = if zeros == Zeros::Optional { 1 } else { width as usize };
    match (min, max) {
        (0, 0) => digit(0, 0).times(shortest, width as usize),
        (0, _) if max == 10i128.pow(width) - 1 => digit(0, 9).times(shortest, width as usize),
        _ => Expr::alt(split(min, max, 10i128.pow(rest)).map(|((first, last), (min, max))| {
            let tail =
                digits(min, max, rest, zeros).optional_if(zeros == Zeros::Optional && min == 0);
            Expr::seq([digit(first, last), tail])
        })),
    }
}

type Range = (i128, i128);

/// Cuts a range into at most three, each a range of quotients with a range of remainders.
fn split(min: i128, max: i128, unit: i128) -> impl Iterator<Item = (Range, Range)> {
    let low = min / unit;
    let high = max / unit;
    let first = ceiling(min, unit);
    let last = (max + 1) / unit - 1;
    let parts = if low == high {
        [Some(((low, low), (min % unit, max % unit))), None, None]
    } else {
        [
            (low < first).then_some(((low, low), (min % unit, unit - 1))),
            (first <= last).then_some(((first, last), (0, unit - 1))),
            (last < high).then_some(((high, high), (0, max % unit))),
        ]
    };
    parts.into_iter().flatten()
}

fn digit(first: i128, last: i128) -> Expr {
    let character = |digit| char::from(b'0' + digit as u8);
    Expr::Class(vec![(character(first), character(last))])
}

fn nearest_zero(min: i128, max: i128) -> impl Iterator<Item = i128> {
    let first = (-MAX_LISTED / 2).min(max - MAX_LISTED).max(min);
    first..=max.min(first + MAX_LISTED)
}

fn ceiling(dividend: i128, divisor: i128) -> i128 {
    -(-dividend).div_euclid(divisor)
}

fn gcd(a: i128, b: i128) -> i128 {
    if b == 0 { a } else { gcd(b, a % b) }
}
