package server

import "winnow/internal/replication"

// groupMetrics describe the group as this member sees it. A label holds the address of a member.
func groupMetrics(w metricWriter, st replication.Status) {
	w.flag("group_has_leader", "1 if this member knows of a leader.", st.Leader != "")
	w.flag("group_is_leader", "1 if this member leads.", st.Leads())
	w.flag("group_ready", "1 if this member votes, knows of a leader and has caught up.", st.Ready)
	w.counter("group_leader_changes_total", "Times that this member has learnt of a leader.", float64(st.LeaderChanges))
	w.gauge("group_term", "The term, which rises with each election.", float64(st.Term))
	w.gauge("group_commit_index", "The last entry of the group's log that is known to be on a majority.", float64(st.Commit))
	w.gauge("group_applied_index", "The last entry whose changes are in this member's keys.", float64(st.Applied))
	w.gauge("group_members", "Members of the group.", float64(len(st.Members)))
	w.gauge("group_voters", "Members that have a vote.", float64(st.Voters()))
	for _, m := range st.Members {
		up := 1.0
		if m.Down {
			up = 0
		}
		w.gauge("group_member_up", "1 if this member has heard from that one in the last second.", up, "member", m.Address)
		w.gauge("group_member_lag_entries", "Committed entries that a member had yet to apply when last heard from.", float64(st.Lag(m)), "member", m.Address)
	}
}
