//! Stands at a node's advertised address, and can cut it off.

use tokio::io::copy_bidirectional;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::*;

pub struct Relay {
    cut: watch::Sender<bool>,
    /// Every datagram that was passed on.
    pub seen: Arc<Mutex<Vec<Vec<u8>>>>,
    _tasks: JoinSet<()>,
}

impl Relay {
    pub async fn before(name: &str, join: &[&Node]) -> (Self, Node) {
        let config = settings(name).build().unwrap().cluster;
        let Port {
            tcp, udp, bound, ..
        } = Port::bind(config.listen.unwrap(), &config, None)
            .await
            .unwrap();
        let join: Vec<_> = join.iter().map(|node| node.at().to_string()).collect();
        let node = Node::launch(settings(name).set("cluster.advertise", bound), &join).await;
        let target = node.address().unwrap();
        let (cut, is_cut) = watch::channel(false);
        let seen = Arc::<Mutex<Vec<_>>>::default();
        let mut tasks = JoinSet::new();

        let (log, dropping) = (seen.clone(), is_cut.clone());
        tasks.spawn(async move {
            let mut buffer = [0; 2048];
            while let Ok(length) = udp.recv(&mut buffer).await {
                if !*dropping.borrow() {
                    udp.send_to(&buffer[..length], target).await.unwrap();
                    log.lock().push(buffer[..length].to_vec());
                }
            }
        });
        tasks.spawn(async move {
            while let Ok((mut near, _)) = tcp.accept().await {
                let mut is_cut = is_cut.clone();
                tokio::spawn(async move {
                    let mut far = TcpStream::connect(target).await?;
                    tokio::select! {
                        biased;
                        _ = is_cut.wait_for(|cut| *cut) => Ok(()),
                        copied = copy_bidirectional(&mut near, &mut far) => copied.map(drop),
                    }
                });
            }
        });
        until("the node is ready", || node.is_ready()).await;
        (
            Self {
                cut,
                seen,
                _tasks: tasks,
            },
            node,
        )
    }

    pub fn set_cut(&self, cut: bool) {
        self.cut.send_replace(cut);
    }
}
