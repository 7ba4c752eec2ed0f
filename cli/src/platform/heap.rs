//! Giving freed memory back to the system.

cfg_select! {
    all(target_os = "linux", target_env = "gnu") => {
        /// glibc keeps every free page that lies below one in use, so a daemon would otherwise stay
        /// as large as its busiest moment made it. Nothing says when pages fall free, hence the timer.
        pub(crate) async fn keep_trimming() {
            #[expect(unsafe_code, reason = "no crate wraps it; it takes any value, on any thread")]
            unsafe extern "C" {
                safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
            }
            loop {
                tokio::time::sleep(std::time::Duration::from_secs(10)).await;
                malloc_trim(0);
            }
        }
    }
    _ => {
        pub(crate) async fn keep_trimming() {}
    }
}
