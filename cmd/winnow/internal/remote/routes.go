package remote

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/internal/slots"
)

const (
	// clusterPatience is how long a request waits for a failover or a move. A Redis Cluster takes 15 s to notice a failure.
	clusterPatience = time.Minute
	// clusterPause is the wait before a request is tried again, and the least time between two readings of the map.
	clusterPause = 100 * time.Millisecond
	// freeRedirects is how many times a request is redirected before it starts to pause.
	freeRedirects = 3
	// mapTimeout bounds the asking of one node for the map, so that a frozen node does not use up the patience.
	mapTimeout = 2 * time.Second
)

// ClusterDumpTries is how often the dump of a key in a cluster is begun. Each move or failover of its slot ends one.
const ClusterDumpTries = 10

// routes is what has been learnt of the cluster behind a URL. All copies of its Server share it.
//
// Requests go to the URL's own address until that redirects one or cannot be reached, so a
// cluster of one group works even if the address that it announces does not. From then on they
// go to the owners in the map. A stale map costs only a redirect, since a node that does not own
// a slot runs nothing on it.
type routes struct {
	mu        sync.Mutex
	cluster   bool
	following bool
	owners    []string // the address for each slot, or nil until a map has been read
	nodes     []string // the addresses of all members, any of which can give the map
	read      time.Time
	clients   map[nodeDatabase]*redis.Client
}

// Valkey's clusters have more than one database.
type nodeDatabase struct {
	address string
	db      int
}

// IsCluster reports whether the server has shown itself to be part of a cluster. Connect finds that out.
func (s Server) IsCluster() bool {
	if s.routes == nil {
		return false
	}
	s.routes.mu.Lock()
	defer s.routes.mu.Unlock()
	return s.routes.cluster
}

// Disconnect closes the connections that the server's clients have opened to other nodes of its cluster.
func (s Server) Disconnect() {
	if s.routes == nil {
		return
	}
	s.routes.mu.Lock()
	defer s.routes.mu.Unlock()
	for _, client := range s.routes.clients {
		_ = client.Close()
	}
	clear(s.routes.clients)
}

// node returns the node at an address, or with "" the one that the URL names. It follows no redirect.
func (s Server) node(address string) Server {
	if address != "" {
		return s.At(address)
	}
	return s.Alone()
}

// nodeClient returns a shared client of node(address).
func (s Server) nodeClient(address string) *redis.Client {
	r, at := s.routes, nodeDatabase{address, s.options.DB}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.clients == nil {
		r.clients = map[nodeDatabase]*redis.Client{}
	}
	if r.clients[at] == nil {
		r.clients[at] = s.node(address).Client()
	}
	return r.clients[at]
}

// owner returns the address to try first for a key, or "" for the URL's own.
func (s Server) owner(key string) string {
	if s.routes == nil {
		return ""
	}
	s.routes.mu.Lock()
	defer s.routes.mu.Unlock()
	if !s.routes.following || s.routes.owners == nil {
		return ""
	}
	return s.routes.owners[slotOf(key)]
}

// readMap asks for the map, first at an address, unless that was done just now. If no node gives one, the old one stays.
func (s Server) readMap(ctx context.Context, first string) {
	r := s.routes
	r.mu.Lock()
	recent := time.Since(r.read) < clusterPause
	if !recent {
		r.read = time.Now()
	}
	candidates := append([]string{first}, r.nodes...)
	r.mu.Unlock()
	if recent {
		return
	}
	for _, address := range candidates {
		asking, cancel := context.WithTimeout(ctx, mapTimeout)
		ranges, err := s.nodeClient(address).ClusterSlots(asking).Result() //nolint:staticcheck // Redis 6 lacks CLUSTER SHARDS.
		cancel()
		if err == nil {
			r.setMap(ranges, s.node(address).options.Addr)
		}
		if err == nil || redis.HasErrorPrefix(err, "NOPERM") {
			return
		}
	}
}

func (r *routes) setMap(ranges []redis.ClusterSlot, teller string) {
	owners := make([]string, slots.Count)
	var nodes []string
	for _, each := range ranges {
		for i, node := range each.Nodes {
			address := resolve(node.Addr, teller)
			for slot := max(each.Start, 0); i == 0 && slot <= min(each.End, slots.Count-1); slot++ {
				owners[slot] = address
			}
			nodes = append(nodes, address)
		}
	}
	slices.Sort(nodes)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cluster = true
	r.owners = owners
	r.nodes = slices.Compact(nodes)
}

// resolve makes an address from a node's answer fit to dial. Without a host, it means the teller's own. IPv6 may come without brackets.
func resolve(address, teller string) string {
	colon := strings.LastIndexByte(address, ':')
	if colon < 0 {
		return address
	}
	host := strings.Trim(address[:colon], "[]")
	if host == "" || host == "?" {
		host, _, _ = net.SplitHostPort(teller)
	}
	return net.JoinHostPort(host, address[colon+1:])
}

// A hop is where a request goes next.
type hop struct {
	address string // "" stands for the URL's own
	asking  bool   // ASKING must come first: the slot is on its way to that node, and the key is there already.
}

// A redirect is the answer MOVED or ASK.
type redirect struct {
	hop
	slot int
}

func parseRedirect(err error, teller string) (redirect, bool) {
	words := strings.Fields(err.Error())
	if len(words) != 3 || words[0] != "MOVED" && words[0] != "ASK" {
		return redirect{}, false
	}
	slot, err := strconv.Atoi(words[1])
	if err != nil || slot < 0 || slot >= slots.Count {
		return redirect{}, false
	}
	return redirect{hop{resolve(words[2], teller), words[0] == "ASK"}, slot}, true
}

// A journey is the tries of one request, or of one pipeline, in a cluster. Each round sends what is
// left, passes each failure to again, and ends with pause.
type journey struct {
	Server
	rounds   int
	deadline time.Time
	blocked  bool   // A request of this round must wait for the cluster to change.
	moved    string // This is a node that a request of this round was moved to.
}

// again reports whether a request that failed at a node is to be sent again. That is so only if the
// failure proves that it did not run, or if it only reads. Without a hop, it goes to its key's owner after the pause.
func (j *journey) again(at hop, err error, reads bool) (next *hop, again bool) {
	if err == nil || j.routes == nil || j.rounds > freeRedirects && time.Now().After(j.deadline) {
		return nil, false
	}
	r := j.routes
	to, redirected := parseRedirect(err, j.node(at.address).options.Addr)
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case redirected && to.asking:
		r.cluster = true
		return &to.hop, true
	case redirected:
		r.cluster, r.following = true, true
		if r.owners == nil {
			r.owners = make([]string, slots.Count)
		}
		r.owners[to.slot] = to.address
		j.moved = to.address
		return &to.hop, true
	case r.cluster && (isPassing(err) || isUnreachable(err) || reads && IsBroken(err)):
		r.following = true
		j.blocked = true
		return nil, true
	}
	return nil, false
}

// pause ends a round after which there is something left to send.
func (j *journey) pause(ctx context.Context) error {
	if j.rounds == 0 {
		j.deadline = time.Now().Add(clusterPatience)
	}
	j.rounds++
	if j.blocked || j.rounds > freeRedirects {
		if err := sleep(ctx, clusterPause); err != nil {
			return err
		}
	}
	if j.blocked || j.moved != "" {
		j.readMap(ctx, j.moved)
	}
	j.blocked, j.moved = false, ""
	return ctx.Err()
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// isPassing reports whether err is a refusal that a failover or a move brings, and ends.
func isPassing(err error) bool {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	code, rest, _ := strings.Cut(err.Error(), " ")
	return code == "TRYAGAIN" || code == "LOADING" || code == "CLUSTERDOWN" && !strings.Contains(rest, "not served")
}

// isUnreachable reports whether err came before there was a connection, so that nothing was sent.
func isUnreachable(err error) bool {
	var failure *net.OpError
	return errors.As(err, &failure) && failure.Op == "dial"
}

// IsBroken reports whether err is the failure of a connection, and not a server's answer or the caller's own giving up.
func IsBroken(err error) bool {
	if errors.Is(err, context.Canceled) {
		return false
	}
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, new(net.Error))
}

// A Share is a node that leads part of a cluster, with that part's slots.
type Share struct {
	Node  Server
	Slots []int
}

// Shares returns the cluster's parts as Connect found them, in the order of their first slots.
func (s Server) Shares() (shares []Share) {
	s.routes.mu.Lock()
	defer s.routes.mu.Unlock()
	index := map[string]int{}
	for slot, address := range s.routes.owners {
		if address == "" {
			continue
		}
		if _, seen := index[address]; !seen {
			index[address] = len(shares)
			shares = append(shares, Share{Node: s.At(address)})
		}
		share := &shares[index[address]]
		share.Slots = append(share.Slots, slot)
	}
	return shares
}
