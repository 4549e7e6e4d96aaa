package remote

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"winnow/internal/slots"
)

// A standing is what one node says of its place in a cluster.
type standing struct {
	epoch   string // It changes when the node's slots do. It is "" if the user may not ask.
	own     slots.Set
	owners  []string // the address for each slot, or "" if it has none
	targets []string // the nodes that Redis is moving keys of own slots to
}

// sameSlots reports whether no slot has come or gone between two standings.
func (s *standing) sameSlots(later *standing) bool {
	return s.epoch == later.epoch && s.own == later.own
}

// askStanding asks the node at an address. The epoch is read before and after the slots, so that they belong together.
func askStanding(ctx context.Context, conn *redis.Conn, address, keyPrefix string) (*standing, error) {
	for {
		pipe := conn.Pipeline()
		before, nodes, after := pipe.ClusterInfo(ctx), pipe.ClusterNodes(ctx), pipe.ClusterInfo(ctx)
		_, err := pipe.Exec(ctx)
		if err != nil && !redis.HasErrorPrefix(err, "NOPERM") {
			return nil, err
		}
		epoch := InfoFields(before.Val())["cluster_my_epoch"]
		if epoch != InfoFields(after.Val())["cluster_my_epoch"] {
			continue
		}
		var s *standing
		if nodes.Err() == nil {
			s, err = parseNodes(nodes.Val(), address)
		} else {
			s, err = probeSlots(ctx, conn, address, keyPrefix)
		}
		if err != nil {
			return nil, err
		}
		s.epoch = epoch
		return s, nil
	}
}

// InfoFields returns the fields in the text of INFO or CLUSTER INFO.
func InfoFields(text string) map[string]string {
	fields := map[string]string{}
	for line := range strings.Lines(text) {
		if name, content, found := strings.Cut(strings.TrimSpace(line), ":"); found {
			fields[name] = content
		}
	}
	return fields
}

// The columns of CLUSTER NODES.
const (
	columnID      = 0
	columnAddress = 1
	columnFlags   = 2
	columnSlots   = 8 // and all after it
)

// parseNodes reads the answer to CLUSTER NODES.
func parseNodes(text, teller string) (*standing, error) {
	s := &standing{owners: make([]string, slots.Count)}
	var rows [][]string
	var self string
	addresses := map[string]string{}
	for line := range strings.Lines(text) {
		row := strings.Fields(line)
		if len(row) < columnSlots {
			return nil, unexpected([]byte(line))
		}
		rows = append(rows, row)
		addresses[row[columnID]] = nodeAddress(row[columnAddress], teller)
		if slices.Contains(strings.Split(row[columnFlags], ","), "myself") {
			self = row[columnID]
			addresses[self] = teller
		}
	}
	for _, row := range rows {
		for _, word := range row[columnSlots:] {
			if _, target, leaving := strings.Cut(strings.Trim(word, "[]"), "->-"); leaving {
				s.addTarget(addresses[target])
			} else if word[0] != '[' && !s.assign(word, addresses[row[columnID]], row[columnID] == self) {
				return nil, unexpected([]byte(word))
			}
		}
	}
	return s, nil
}

// nodeAddress reads ip:port@busport[,hostname]. Under TLS, a certificate is likelier to bear the name.
func nodeAddress(column, teller string) string {
	parts := strings.Split(column, ",")
	address, _, _ := strings.Cut(parts[0], "@")
	if colon := strings.LastIndexByte(address, ':'); colon >= 0 && len(parts) > 1 && parts[1] != "" {
		address = parts[1] + address[colon:]
	}
	return resolve(address, teller)
}

// assign gives a slot, or a range like 0-99, to an address. It reports whether the word was one.
func (s *standing) assign(word, address string, own bool) bool {
	firstText, lastText, isRange := strings.Cut(word, "-")
	if !isRange {
		lastText = firstText
	}
	first, firstErr := strconv.Atoi(firstText)
	last, lastErr := strconv.Atoi(lastText)
	if firstErr != nil || lastErr != nil || first < 0 || last >= slots.Count {
		return false
	}
	for slot := first; slot <= last; slot++ {
		s.setOwner(slot, address, own)
	}
	return true
}

func (s *standing) setOwner(slot int, address string, own bool) {
	s.owners[slot] = address
	if own {
		s.own.Add(slots.Range{First: uint16(slot), Last: uint16(slot)})
	}
}

func (s *standing) addTarget(address string) {
	if address != "" && !slices.Contains(s.targets, address) {
		s.targets = append(s.targets, address)
	}
}

// probeSlots learns the same with only the right to read: it asks for an absent key in each slot, and sees where it is sent.
func probeSlots(ctx context.Context, conn *redis.Conn, address, keyPrefix string) (*standing, error) {
	s := &standing{owners: make([]string, slots.Count)}
	keyPrefix, _, _ = strings.Cut(keyPrefix, "{")
	pipe := conn.Pipeline()
	for slot := range slots.Count {
		pipe.Exists(ctx, keyPrefix+"~winnow-probe~{"+Tag(slot)+"}")
	}
	answers, err := pipe.Exec(ctx)
	if IsBroken(err) {
		return nil, err
	}
	for slot, answer := range answers {
		err := answer.Err()
		if err == nil {
			s.setOwner(slot, address, true)
			continue
		}
		switch to, redirected := parseRedirect(err, address); {
		case redirected && to.asking:
			s.setOwner(slot, address, true)
			s.addTarget(to.address)
		case redirected:
			s.owners[slot] = to.address
		case redis.HasErrorPrefix(err, "NOPERM"):
			return nil, fmt.Errorf("the user needs the right to CLUSTER NODES, to find every part of the cluster: %w", err)
		default:
			return nil, err
		}
	}
	return s, nil
}
