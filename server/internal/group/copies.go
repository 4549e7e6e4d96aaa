package group

import (
	"time"

	"winnow/internal/replication"
)

// maxCopiesPause is the longest that AwaitCopies goes without looking.
const maxCopiesPause = 20 * time.Millisecond

// AwaitCopies waits until wanted other members have every entry that is committed
// now, or the time is up, or giveUp reports true. It returns how many have them,
// or replication.ErrNotLeader if this member does not lead to the end.
func (m *Member) AwaitCopies(wanted int, limit time.Duration, giveUp func() bool) (int, error) {
	n, reign, err := m.leading()
	if err != nil {
		return 0, err
	}
	start := time.Now()
	var index uint64
	for pause := 100 * time.Microsecond; ; pause = min(2*pause, maxCopiesPause) {
		var count int
		err := n.call(func() error {
			if n.reign != reign || !n.isReigning() {
				return replication.ErrNotLeader
			}
			if index == 0 {
				index = n.raft.BasicStatus().GetCommit()
			}
			count = n.countCopies(index)
			return nil
		})
		if err != nil {
			return 0, replication.ErrNotLeader
		}
		left := limit - time.Since(start)
		if count >= wanted || left <= 0 || giveUp() {
			return count, nil
		}
		time.Sleep(min(pause, left))
	}
}

// countCopies counts the other members that have written the log up to index. It leaves
// out those that are down or have been replaced, since they may have lost it since.
func (n *node) countCopies(index uint64) (count int) {
	for _, p := range n.roster {
		l := n.links.get(p.ID)
		if p.ID != n.id && l.isUp() && l.other == nil && n.progressOf(p.ID).Match >= index {
			count++
		}
	}
	return count
}
