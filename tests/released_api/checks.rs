//! Checks that the compiler makes.

/// Compiles only if the type implements each of the traits.
macro_rules! implements {
    ($type:ty: $($bound:path),+) => {
        const _: () = {
            const fn check<T: ?Sized $(+ $bound)+>() {}
            check::<$type>();
        };
    };
}
pub(crate) use implements;

/// Compiles only if the value has the type that the caller names.
pub(crate) fn exactly<T>(value: impl Is<T>) -> T {
    value.itself()
}

/// Holds for `T` alone. An argument of type `T` would also take whatever coerces to it.
pub(crate) trait Is<T> {
    fn itself(self) -> T;
}

impl<T> Is<T> for T {
    fn itself(self) -> T {
        self
    }
}
