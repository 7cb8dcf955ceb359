//! Test hosts in a network namespace of their own: DNS, web, ssh, and a few bare TCP services.
//!
//! Their addresses are from the documentation ranges, which count as public, and one private range.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::process::{Command, Stdio};
use std::sync::Once;
use std::thread;
use std::time::Duration;

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::{eventually, sh};

pub const DIR: &str = "/run/hosts";
/// This guest's own address on the link.
pub const HERE: &str = "198.51.100.1";
pub const PEER: &str = "198.51.100.2";

/// The model providers' hosts. The web server passes their requests to [`super::vendors`].
const VENDORS: [&str; 8] = [
    "api.anthropic.com",
    "platform.claude.com",
    "api.openai.com",
    "auth.openai.com",
    "chatgpt.com",
    "generativelanguage.googleapis.com",
    "cloudcode-pa.googleapis.com",
    "oauth2.googleapis.com",
];

const NETWORK: &str = "
    ip netns add peer
    ip link add near type veth peer name far netns peer
    for address in 198.51.100.1/24 10.77.0.1/24 '2001:db8::1/64 nodad'; do ip address add $address dev near; done
    for address in 198.51.100.2/24 198.51.100.3/24 10.77.0.2/24 '2001:db8::2/64 nodad'; do ip -n peer address add $address dev far; done
    ip link set near up; ip -n peer link set far up; ip -n peer link set lo up
    printf 'nameserver 127.0.0.53\\nsearch other.test corp.test\\noptions timeout:30\\n' > /etc/resolv.conf
    echo '198.51.100.3 listed.test' >> /etc/hosts";

const ZONE: &str = "
no-resolv
no-hosts
local=/test/
log-queries
log-facility=/run/hosts/dns.log
user=root
host-record=web.test,other.test,a.wild.test,db.corp.test,admin.wild.test,198.51.100.2
host-record=six.test,2001:db8::2
host-record=dual.test,198.51.100.2,2001:db8::1
host-record=private.wild.test,10.77.0.2
host-record=loop.wild.test,loop.test,127.0.0.1
host-record=self.wild.test,198.51.100.1
cname=middle.test,web.test
cname=alias.test,middle.test
cname=cloak.wild.test,admin.wild.test
addn-hosts=/run/hosts/many
";

const WEB: &str = "
user root; daemon off; master_process off; pid /run/hosts/nginx.pid; error_log stderr;
events {}
http {
    log_format short '$host $request_uri $http_authorization $http_x_token'; access_log /run/hosts/web.log short;
    client_body_temp_path /run/hosts/t; proxy_temp_path /run/hosts/t; fastcgi_temp_path /run/hosts/t;
    uwsgi_temp_path /run/hosts/t; scgi_temp_path /run/hosts/t;
    ssl_certificate /run/hosts/cert.pem; ssl_certificate_key /run/hosts/key.pem;
    server {
        listen 80; listen [::]:80; listen 443 ssl; listen [::]:443 ssl;
        location / { return 200 'site $host'; }
    }
    server {
        listen 443 ssl; server_name REGISTRIES; root /run/hosts/www/$host; types { text/html html; } log_not_found off;
        location ~ ^/(team|other)/ { proxy_pass http://127.0.0.1:8080; }
    }
    server {
        listen 443 ssl; server_name VENDORS; client_max_body_size 0;
        location / { proxy_pass http://127.0.0.1:8090; proxy_set_header Host $host; proxy_buffering off; }
    }
}";

const CREDENTIALS: &str = "
    cd /run/hosts
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=test 2>/dev/null \\
        -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:web.test,DNS:other.test,DNS:alias.test,DNS:six.test,DNS:a.wild.test,DNS:REGISTRIES
    ssh-keygen -q -t ed25519 -N '' -f host; ssh-keygen -q -t ed25519 -N '' -f user
    mkdir -p /run/sshd; chown 0 /run/sshd; id sshd >/dev/null 2>&1 || echo 'sshd:x:990:65534::/run/sshd:/bin/false' >> /etc/passwd";

/// Does `work` on a thread inside the peer's namespace. Sockets that it makes stay there.
pub fn from_peer<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let enter = || {
        move_into_link_name_space(
            File::open("/run/netns/peer").unwrap().as_fd(),
            Some(LinkNameSpaceType::Network),
        )
        .unwrap()
    };
    thread::scope(|scope| scope.spawn(|| (enter(), work()).1).join().unwrap())
}

pub fn serve(
    listener: TcpListener,
    service: impl Fn(TcpStream) -> io::Result<()> + Copy + Send + 'static,
) {
    thread::spawn(move || {
        listener
            .incoming()
            .flatten()
            .for_each(|stream| drop(thread::spawn(move || service(stream))))
    });
}

pub fn echo(stream: TcpStream) -> io::Result<()> {
    io::copy(&mut &stream, &mut &stream).map(drop)
}

/// An echo server on this guest's loopback. Gives its address.
pub fn local_echo(address: &str) -> String {
    let listener = TcpListener::bind((address, 0)).unwrap();
    let at = listener.local_addr().unwrap().to_string();
    serve(listener, echo);
    at
}

fn bare_services() {
    let at = |port: u16| from_peer(|| TcpListener::bind(("::", port)).unwrap());
    serve(at(7), echo);
    // Speaks first.
    serve(at(25), |mut stream| stream.write_all(b"220 hello\r\n").and_then(|()| echo(stream)));
    // Sends without end once it has had a byte.
    serve(at(19), |mut stream| {
        stream
            .read_exact(&mut [0])
            .and_then(|()| io::copy(&mut io::repeat(b'x'), &mut stream))
            .map(drop)
    });
    // Answers only after the client has closed its half.
    serve(at(9), |mut stream| {
        io::copy(&mut stream, &mut io::sink())
            .and_then(|count| stream.write_all(format!("{count}\n").as_bytes()))
    });
    // Resets once it has had a byte.
    serve(at(13), |mut stream| {
        stream.read_exact(&mut [0]).and_then(|()| {
            Ok(rustix::net::sockopt::set_socket_linger(stream, Some(Duration::ZERO))?)
        })
    });
}

#[expect(clippy::zombie_processes, reason = "the servers live as long as the guest")]
pub fn launch(script: &str) {
    Command::new("sh")
        .args(["-c", &format!("exec setpriv --reuid 0 --regid 0 --keep-groups {script}")])
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
}

/// The hosts of a registry's profile. The web server stands in for each, from `www/HOST`.
pub fn named_in(profile: &str) -> Vec<String> {
    let text = fs::read_to_string(format!(
        "{}/../policies/profiles/{profile}.json",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap();
    text.split("\"dns:").skip(1).map(|rest| rest.split(':').next().unwrap().into()).collect()
}

/// Starts them, once.
pub fn start() {
    static START: Once = Once::new();
    START.call_once(|| {
        let servers = std::env::var("BEADLE_TEST_SERVERS").unwrap() + "/usr/sbin";
        fs::create_dir_all(DIR).unwrap();
        let registries = ["pypi", "npm", "crates", "github", "goproxy", "maven", "rubygems"].map(named_in).concat();
        let registries = [registries, vec!["api.github.com".into(), "crates.io".into()]].concat();
        fs::write(format!("{DIR}/zone"), format!("{ZONE}host-record={},{PEER}\nhost-record={},{PEER}\nlocal=/{}/\n", registries.join(","), VENDORS.join(","), VENDORS.join("/"))).unwrap();
        fs::write(format!("{DIR}/many"), (0..300).map(|n| format!("203.0.{}.{} many.test\n", 113 + n / 250, n % 250)).collect::<String>()).unwrap();
        fs::write(format!("{DIR}/nginx.conf"), WEB.replace("REGISTRIES", &registries.join(" ")).replace("VENDORS", &VENDORS.join(" "))).unwrap();
        sh(NETWORK);
        sh(&CREDENTIALS.replace("REGISTRIES", &format!("{},DNS:{}", registries.join(",DNS:"), VENDORS.join(",DNS:"))));
        launch(&format!("ip netns exec peer dnsmasq -k -x '' -C {DIR}/zone"));
        // As systemd-resolved does it: a stub on the host's loopback.
        launch(&format!("dnsmasq -k -x '' -C /dev/null -u root -z -a 127.0.0.53 -R -h -c 0 -S {PEER}"));
        launch(&format!("ip netns exec peer {servers}/nginx -e stderr -c {DIR}/nginx.conf"));
        launch(&format!("ip netns exec peer {servers}/sshd -D -f /dev/null -h {DIR}/host -o AuthorizedKeysFile={DIR}/user.pub -o StrictModes=no -o PidFile=none"));
        bare_services();
        for server in ["198.51.100.2:22", "198.51.100.2:53", "127.0.0.53:53", "[2001:db8::2]:443"] {
            eventually(&format!("{server} listened"), || TcpStream::connect(server).ok());
        }
    });
}

/// What the DNS server has been asked, or the web server.
pub fn log(server: &str) -> String {
    fs::read_to_string(format!("{DIR}/{server}.log")).unwrap_or_default()
}
