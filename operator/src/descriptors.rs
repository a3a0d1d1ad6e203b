//! The process's limit of open files.

use std::io;

/// Raises the soft limit of open files to the hard one.
///
/// The operator keeps a connection to every worker, and container runtimes may start it with a soft limit of 1,024.
/// Past that, healthy workers would look silent and be failed over.
#[allow(unsafe_code, reason = "the standard library has no call for this")]
pub fn raise_file_limit() -> io::Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: Each call gets a pointer to a live `rlimit`, and keeps no copy of it.
    let succeeded = unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0
            && libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit }) == 0
    };
    if succeeded { Ok(()) } else { Err(io::Error::last_os_error()) }
}
