#!/bin/sh
# Starts a one-node cluster in a guest that systemd has booted. Emulation is slow, so all that the
# tests do not use is off, and nothing polls often.
set -eu
tools=$BEADLE_TEST_KUBERNETES
node=192.0.2.1
mkdir -p /var/lib/containerd /var/lib/kubelet /run/cluster/cni /root/.kube
cd /run/cluster
ln -s "$tools/env/bin/kubectl" "$tools/env/bin/helm" /usr/local/bin/

# An overlay cannot hold another's upper layer.
mount -t tmpfs -o mode=711 tmpfs /var/lib/containerd
mount -t tmpfs -o mode=755 tmpfs /var/lib/kubelet
modprobe -a bridge br_netfilter veth nf_conntrack
ip link add node type bridge
ip address add $node/24 dev node
ip link set node up
ip route add default dev node
echo 1 > /proc/sys/net/ipv4/ip_forward

service() {
    name=$1
    shift
    systemd-run --quiet --unit "$name" --same-dir -E GOGC=400 -p "StandardOutput=append:$PWD/$name.log" "$@"
}
component() {
    name=$1
    shift
    service "$name" "$tools/env/bin/$name" "$@"
}

openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=cluster \
    -keyout key.pem -out authority.pem 2>/dev/null
openssl req -x509 -key key.pem -CA authority.pem -CAkey key.pem -subj /CN=server \
    -addext basicConstraints=CA:FALSE -addext "subjectAltName=IP:$node,IP:10.96.0.1" | cat - authority.pem > cert.pem
openssl pkey -in key.pem -pubout -out public.pem
echo 'admin,admin,1,system:masters' > tokens
cat > /root/.kube/config <<END
{"apiVersion": "v1", "kind": "Config", "current-context": "c",
 "clusters": [{"name": "c", "cluster": {"server": "https://$node:6443", "certificate-authority": "$PWD/cert.pem"}}],
 "users": [{"name": "c", "user": {"token": "admin"}}],
 "contexts": [{"name": "c", "context": {"cluster": "c", "user": "c"}}]}
END

service etcd "$tools/usr/bin/etcd" --data-dir data --logger zap --log-level error \
    --heartbeat-interval 1000 --election-timeout 10000
off=autoscaling/v1,autoscaling/v2,certificates.k8s.io/v1,flowcontrol.apiserver.k8s.io/v1
component kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address $node \
    --tls-cert-file cert.pem --tls-private-key-file key.pem --token-auth-file tokens \
    --service-account-key-file public.pem --service-account-signing-key-file key.pem \
    --service-account-issuer https://cluster --service-cluster-ip-range 10.96.0.0/24 \
    --authorization-mode RBAC --allow-privileged --enable-priority-and-fairness=false \
    --kubelet-preferred-address-types InternalIP --request-timeout 5m --kubelet-timeout 2m \
    --etcd-count-metric-poll-period 0 --etcd-db-metric-poll-interval 0 --etcd-compaction-interval 0 \
    --etcd-healthcheck-timeout 1m --etcd-readycheck-timeout 1m --watch-cache=false --profiling=false \
    --feature-gates APIServerIdentity=false --runtime-config "$(echo "$off," | sed 's/,/=false,/g; s/,$//')"

cat > cni/pods.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [
  {"type": "bridge", "bridge": "pods", "isGateway": true, "hairpinMode": true,
   "ipam": {"type": "host-local", "subnet": "10.244.0.0/24", "routes": [{"dst": "0.0.0.0/0"}]}},
  {"type": "portmap", "capabilities": {"portMappings": true}}]}
END
cat > /etc/containerd/config.toml <<END
version = 2

[plugins."io.containerd.grpc.v1.cri"]
  sandbox_image = "localhost/pause:1"
  disable_apparmor = true
  stats_collect_period = 600
  cni = { bin_dir = "/usr/lib/cni", conf_dir = "$PWD/cni" }

[plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
  runtime_type = "io.containerd.runc.v2"
  options = { SystemdCgroup = true }
END
systemctl start containerd
for image in "$BEADLE_TEST_IMAGES"/*.tar; do
    ctr --namespace k8s.io images import "$image" > /dev/null
done

cat > kubelet.json <<END
{"apiVersion": "kubelet.config.k8s.io/v1beta1", "kind": "KubeletConfiguration",
 "authentication": {"anonymous": {"enabled": true}, "webhook": {"enabled": false}},
 "authorization": {"mode": "AlwaysAllow"},
 "tlsCertFile": "cert.pem", "tlsPrivateKeyFile": "key.pem",
 "cgroupDriver": "systemd", "clusterDNS": ["10.96.0.10"], "clusterDomain": "cluster.local",
 "runtimeRequestTimeout": "10m", "nodeStatusUpdateFrequency": "30s", "nodeLeaseDurationSeconds": 600,
 "syncFrequency": "10m", "localStorageCapacityIsolation": false, "makeIPTablesUtilChains": false,
 "evictionHard": {"memory.available": "1Mi"}, "imageGCHighThresholdPercent": 100}
END
until curl -sf --cacert cert.pem -H 'Authorization: Bearer admin' https://$node:6443/readyz > /dev/null; do
    systemctl is-active --quiet kube-apiserver || { tail kube-apiserver.log >&2; exit 1; }
    sleep 5
done
admin=--kubeconfig=/root/.kube/config
component kubelet $admin --config kubelet.json --node-ip $node --hostname-override one --housekeeping-interval 10m
component kube-scheduler $admin --leader-elect=false --secure-port 0
component kube-controller-manager $admin --leader-elect=false --secure-port 0 --root-ca-file cert.pem \
    --controllers daemonset,endpointslice,garbagecollector,nodelifecycle,root-ca-cert-publisher,serviceaccount \
    --node-monitor-grace-period 1h --node-monitor-period 20s
component kube-proxy $admin --hostname-override one --cluster-cidr 10.244.0.0/24 --conntrack-max-per-core 0 \
    --iptables-sync-period 1h
