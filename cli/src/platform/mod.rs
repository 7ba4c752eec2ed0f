//! All that the program does differently from one operating system to another.

pub(crate) mod heap;
mod launchd;
pub(crate) mod service;
mod systemd;

cfg_select! {
    unix => {
        mod unix;
        pub(crate) use unix::*;
    }
    _ => {
        mod other;
        pub(crate) use other::*;
    }
}
