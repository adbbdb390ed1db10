//! Leaves of a fixed width: integers, times, floats and decimals.

use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, PrimitiveArray};
use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{
    ArrowNativeType, ArrowPrimitiveType, DataType, Decimal128Type, Float32Type, Float64Type,
    Int32Type, Int64Type, ToByteSlice, UInt32Type, UInt64Type,
};
use hashbrown::HashTable;

use super::dictionary::{Dictionary, mix};
use super::{Bounds, Kind, delta};

/// A value as Parquet stores it.
pub(super) trait Number: ArrowNativeType {
    /// An Arrow type that has such values.
    type Arrow: ArrowPrimitiveType<Native = Self>;

    /// Equal for equal bits, so that 0.0 and -0.0 stay apart and NaN is found again.
    type Key: Copy + Eq + Send + Into<i128>;

    fn key(self) -> Self::Key;

    /// The value of a narrower or wider Arrow type, which is known to fit.
    fn from_other(value: i128) -> Self;

    fn bounds(values: &[Self]) -> Bounds;

    /// Appends the values, with `width` bytes for each.
    fn plain(values: &[Self], _width: usize, out: &mut Vec<u8>) {
        out.extend_from_slice(values.to_byte_slice());
    }

    fn delta(_values: &[Self], _out: &mut Vec<u8>) -> bool {
        false
    }
}

macro_rules! integer {
    ($native:ty, $arrow:ty, $($rest:item)*) => {
        impl Number for $native {
            type Arrow = $arrow;
            type Key = Self;

            fn key(self) -> Self {
                self
            }

            fn from_other(value: i128) -> Self {
                value as Self
            }

            fn bounds(values: &[Self]) -> Bounds {
                let Some(&first) = values.first() else { return Bounds::Empty };
                let (min, max) =
                    values.iter().fold((first, first), |(min, max), &v| (min.min(v), max.max(v)));
                Bounds::Integers(min.into(), max.into())
            }

            $($rest)*
        }
    };
    ($native:ty, $arrow:ty; deltas as $signed:ty) => {
        integer!($native, $arrow, fn delta(values: &[Self], out: &mut Vec<u8>) -> bool {
            delta::encode(values, |value| value as $signed, out);
            true
        });
    };
}

integer!(i32, Int32Type; deltas as i32);
integer!(u32, UInt32Type; deltas as i32);
integer!(i64, Int64Type; deltas as i64);
integer!(u64, UInt64Type; deltas as i64);
integer!(
    i128,
    Decimal128Type,
    fn plain(values: &[Self], width: usize, out: &mut Vec<u8>) {
        out.reserve(values.len() * width + 16);
        for value in values {
            out.extend_from_slice(&(value << (8 * (16 - width))).to_be_bytes());
            out.truncate(out.len() - (16 - width));
        }
    }
);

macro_rules! float {
    ($native:ty, $arrow:ty, $bits:ty) => {
        impl Number for $native {
            type Arrow = $arrow;
            type Key = $bits;

            fn key(self) -> $bits {
                self.to_bits()
            }

            fn from_other(value: i128) -> Self {
                value as Self
            }

            fn bounds(values: &[Self]) -> Bounds {
                const LANES: usize = 8;

                let Some(&first) = values.first() else { return Bounds::Empty };
                if values.iter().fold(false, |any, value| any | value.is_nan()) {
                    return Bounds::Unordered;
                }
                let (mut mins, mut maxes) = ([first; LANES], [first; LANES]);
                let (blocks, rest) = values.as_chunks::<LANES>();
                for block in blocks {
                    for ((min, max), &value) in mins.iter_mut().zip(&mut maxes).zip(block) {
                        *min = if value < *min { value } else { *min };
                        *max = if value > *max { value } else { *max };
                    }
                }
                let min = mins.iter().chain(rest).copied().fold(first, Self::min);
                let max = maxes.iter().chain(rest).copied().fold(first, Self::max);
                Bounds::Floats(min.into(), max.into())
            }
        }
    };
}

float!(f32, Float32Type, u32);
float!(f64, Float64Type, u64);

/// An array's values as Parquet stores them, without a copy if they have that width already.
fn natives<T: Number>(array: &ArrayRef) -> ScalarBuffer<T> {
    fn view<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
        let data = array.to_data();
        ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
    }
    fn resized<S: ArrowNativeType + Into<i128>, T: Number>(array: &ArrayRef) -> ScalarBuffer<T> {
        view::<S>(array).iter().map(|&value| T::from_other(value.into())).collect()
    }
    match (array.data_type(), array.data_type().primitive_width()) {
        (_, width) if width == Some(size_of::<T>()) => view(array),
        (DataType::UInt8, _) => resized::<u8, T>(array),
        (DataType::UInt16, _) => resized::<u16, T>(array),
        (_, Some(1)) => resized::<i8, T>(array),
        (_, Some(2)) => resized::<i16, T>(array),
        (_, Some(4)) => resized::<i32, T>(array),
        (_, Some(8)) => resized::<i64, T>(array),
        _ => resized::<i128, T>(array),
    }
}

pub(super) struct Numbers<T> {
    /// The bytes of a plain value.
    width: usize,
    native: PhantomData<T>,
}

impl<T: Number> Numbers<T> {
    pub fn boxed(width: usize) -> Box<dyn Kind> {
        Box::new(Self { width, native: PhantomData })
    }
}

impl<T: Number> Kind for Numbers<T> {
    fn plain(&self, values: &ArrayRef, out: &mut Vec<u8>) {
        T::plain(&natives(values), self.width, out);
    }

    fn delta(&self, values: &ArrayRef, out: &mut Vec<u8>) -> bool {
        T::delta(&natives(values), out)
    }

    fn bounds(&self, values: &ArrayRef) -> Bounds {
        T::bounds(&natives(values))
    }

    fn dictionary(&self) -> Option<Box<dyn Dictionary>> {
        Some(Box::new(NumberDictionary::<T> { entries: Vec::new(), table: HashTable::new() }))
    }
}

struct NumberDictionary<T: Number> {
    entries: Vec<T>,
    table: HashTable<(T::Key, u32)>,
}

impl<T: Number> NumberDictionary<T> {
    #[inline]
    fn hash(key: T::Key) -> u64 {
        let wide: i128 = key.into();
        mix(if size_of::<T>() > 8 { wide as u64 ^ mix((wide >> 64) as u64) } else { wide as u64 })
    }

    #[cold]
    fn add(&mut self, value: T) -> u32 {
        let (key, index) = (value.key(), self.entries.len() as u32);
        self.table.insert_unique(Self::hash(key), (key, index), |entry| Self::hash(entry.0));
        self.entries.push(value);
        index
    }
}

impl<T: Number> Dictionary for NumberDictionary<T> {
    fn intern(&mut self, values: &ArrayRef) -> Vec<u32> {
        let index = |&value: &T| {
            let key = value.key();
            match self.table.find(Self::hash(key), |entry| entry.0 == key) {
                Some(entry) => entry.1,
                None => self.add(value),
            }
        };
        natives::<T>(values).iter().map(index).collect()
    }

    fn len(&self) -> usize {
        self.entries.len()
    }

    fn entry_bytes(&self) -> usize {
        size_of_val(&self.entries[..])
    }

    fn memory(&self) -> usize {
        self.entries.capacity() * size_of::<T>() + self.table.allocation_size()
    }

    fn into_entries(self: Box<Self>) -> ArrayRef {
        Arc::new(PrimitiveArray::<T::Arrow>::new(self.entries.into(), None))
    }
}
