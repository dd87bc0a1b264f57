# Process 1 of a lab node. Arguments: the lab, the node, and the weir binary if there is one.
#
# Like a container, the node gets its own /etc and its own places for sockets and state. They are in memory and
# visible only here, so nothing has to be removed afterwards.
set -eu

mount -t tmpfs lab /run
mkdir -p /run/lab/bin /run/lab/etc /run/bird /run/frr /run/weir
if [ -n "${3:-}" ]; then
    # A copy would cost memory for every node.
    : >/run/lab/bin/weir
    mount --bind "$3" /run/lab/bin/weir
fi

for file in alternatives iproute2 ld.so.cache protocols services; do
    [ ! -e "/etc/$file" ] || cp -dR "/etc/$file" /run/lab/etc/
done
mount --bind /run/lab/etc /etc
mount -t tmpfs lab /var/lib
mount -t tmpfs lab /var/tmp
mount -t sysfs sysfs /sys
mkdir /etc/frr /etc/pam.d
: >/etc/frr/vtysh.conf
printf '%s sufficient pam_rootok.so\n' auth account >/etc/pam.d/frr
echo "127.0.0.1 localhost $2" >/etc/hosts
# Without root there is only one user, and FRR insists on changing to its own.
printf '%s:x:0:0::/run:/bin/sh\n' root frr >/etc/passwd
printf '%s:x:0:root,frr\n' root frr frrvty >/etc/group

hostname "$2"
ip link set lo up
echo ready

# The runner holds the other end of standard input. However it ends, this returns, and when process 1 exits the kernel
# kills the rest of the node. Until then the shell reaps orphans.
while read -r _; do :; done
