package replication

import (
	"net"
	"slices"
	"strconv"
)

// Leads reports whether the member that gave the status is the leader.
func (s Status) Leads() bool { return s.Leader != "" && s.Leader == s.Address }

// Lag returns how many committed entries a member had yet to apply when it was last heard from.
func (s Status) Lag(m Member) uint64 { return s.Commit - min(m.Applied, s.Commit) }

// Find returns the member at an address.
func (s Status) Find(address string) (Member, bool) {
	i := slices.IndexFunc(s.Members, func(m Member) bool { return m.Address == address })
	if i < 0 {
		return Member{}, false
	}
	return s.Members[i], true
}

// Except returns the members but for the one at an address.
func (s Status) Except(address string) []Member {
	return slices.DeleteFunc(slices.Clone(s.Members), func(m Member) bool { return m.Address == address })
}

// Voters counts the members that have a vote.
func (s Status) Voters() (count int) {
	for _, m := range s.Members {
		if m.Votes() {
			count++
		}
	}
	return count
}

// Votes reports whether the member has a vote. A process that is in no group yet has no ID.
func (m Member) Votes() bool { return m.ID != 0 && !m.Learner }

// SplitAddress returns the host and port of a member's address, or "" and 0 for no address.
func SplitAddress(address string) (host string, port int) {
	host, portText, _ := net.SplitHostPort(address)
	port, _ = strconv.Atoi(portText)
	return host, port
}
