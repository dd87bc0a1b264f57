# Process 1 of user-mode Linux. The arrays `modules` and `test` are set before this line.
export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run/tmp

mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t tmpfs run /run
mkdir -p /run/tmp /run/kernel/lib
ln -s /usr/lib/uml/modules /run/kernel/lib/modules

# The host's kernel has the first ones, or no lab would run on it.
modprobe -d /run/kernel -a ipv6 veth bridge vxlan cls_bpf sch_ingress sch_tbf sch_htb "${modules[@]}" &&
    ip link set lo up &&
    "${test[@]}" 2>&1 | cat
echo "the test's exit status is ${PIPESTATUS[0]}"

# Setting the terminal waits until its output has gone out.
stty sane
echo o >/proc/sysrq-trigger
sleep 10
