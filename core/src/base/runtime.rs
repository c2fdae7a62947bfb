//! The one tokio runtime of the process.

use std::sync::OnceLock;

use tokio::runtime::Runtime;

/// Runs all the sockets of this process. Callers block on it from their own threads.
pub fn runtime() -> &'static Runtime {
    static RUNTIME: OnceLock<Runtime> = OnceLock::new();
    RUNTIME.get_or_init(start)
}

fn start() -> Runtime {
    // reqwest, the WebSocket client and object_store all take rustls's process-wide provider.
    #[allow(
        deprecated,
        reason = "it lacks post-quantum key exchange, as does the secp256k1 that protects the data"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .thread_name("network")
        .enable_all()
        .build()
        .expect("threads can be started")
}
