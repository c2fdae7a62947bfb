//! A provider that runs as a process of its own, behind a proxy.

use crate::support::daemon::Daemon;
use crate::support::device::Device;
use crate::support::proxy::Proxy;
use crate::support::world::World;

impl World {
    /// A provider `bob` that has accepted `client` on `terms`, behind a proxy.
    pub(crate) fn friend(&self, client: &Device, terms: &str) -> Friend {
        let device = self.device("bob");
        device.ok(&format!("client accept {} {terms}", client.npub()));
        Friend::serving(device, "")
    }
}

/// A provider with its server, and a proxy whose address outlasts a restart.
pub(crate) struct Friend {
    pub device: Device,
    pub server: Daemon,
    pub proxy: Proxy,
    /// The address of the proxy.
    pub url: String,
    options: String,
}

impl Friend {
    pub(crate) fn serving(device: Device, options: &str) -> Self {
        let server = device.start(&format!("serve --listen 127.0.0.1:0 {options}"));
        let proxy = Proxy::to(&server.url());
        Self {
            url: proxy.url(),
            device,
            server,
            proxy,
            options: options.to_owned(),
        }
    }

    pub(crate) fn restart(&mut self) {
        self.server.kill();
        self.server = self
            .device
            .start(&format!("serve --listen 127.0.0.1:0 {}", self.options));
        self.proxy.retarget(&self.server.url());
    }
}
