# Sends about 3.5 Mbit/s to the providers' 30 prefixes, for an hour: a flow to each, of three sizes.
sizes=(800 400 1200) # On the wire, where headers add 42 bytes.
for prefix in {0..29}; do
    exec {socket}>"/dev/udp/100.64.$prefix.1/9"
    sockets+=("$socket")
done
while ((SECONDS < 3600)); do
    for prefix in {0..29}; do
        printf '%*s' $((sizes[prefix % 3] - 42)) '' >&"${sockets[prefix]}"
    done 2>/dev/null
    sleep 0.05
done
