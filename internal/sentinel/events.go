// Package sentinel turns changes in a group into the events of Redis Sentinel, and
// sends them to subscribers. In Sentinel's words the leader is the master, and every other member a slave.
package sentinel

import (
	"fmt"

	"winnow/internal/replication"
)

// The channels on which events are published. There are no others.
const (
	switchMaster = "+switch-master"
	slaveFound   = "+slave"
	slaveDown    = "+sdown"
	slaveUp      = "-sdown"
)

var channels = []string{switchMaster, slaveFound, slaveDown, slaveUp}

// An Event is a message on a channel.
type Event struct{ Channel, Text string }

// A Watcher finds the events between one status of a member and the next.
type Watcher struct {
	last replication.Status // the last that had a leader
}

// Observe returns what has happened since the last status. Every event names the
// leader, so there are none while there is no leader, and none for the first one.
func (w *Watcher) Observe(now replication.Status) (events []Event) {
	if now.Leader == "" {
		return nil
	}
	before := w.last
	w.last = now
	if before.Leader == "" {
		return nil
	}
	if before.Leader != now.Leader {
		events = append(events, Event{switchMaster, fmt.Sprintf("%s %s %s", now.Name, hostAndPort(before.Leader), hostAndPort(now.Leader))})
		// node-redis does not hear +switch-master, so an event about the old leader always follows it.
		channel := slaveFound
		if old, found := now.Find(before.Leader); !found || old.Down {
			channel = slaveDown
		}
		events = append(events, slaveEvent(channel, before.Leader, now))
	}
	for _, m := range now.Except(now.Leader) {
		was, known := before.Find(m.Address)
		switch {
		case m.Address == before.Leader:
		case !known:
			events = append(events, slaveEvent(slaveFound, m.Address, now))
		case m.Down && !was.Down:
			events = append(events, slaveEvent(slaveDown, m.Address, now))
		case was.Down && !m.Down:
			events = append(events, slaveEvent(slaveUp, m.Address, now))
		}
	}
	return events
}

// slaveEvent has exactly Sentinel's eight words, since rueidis indexes them unchecked.
func slaveEvent(channel, address string, st replication.Status) Event {
	return Event{channel, fmt.Sprintf("slave %s %s @ %s %s", address, hostAndPort(address), st.Name, hostAndPort(st.Leader))}
}

func hostAndPort(address string) string {
	host, port := replication.SplitAddress(address)
	return fmt.Sprintf("%s %d", host, port)
}
