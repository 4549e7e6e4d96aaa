package server

import (
	"time"

	"winnow/internal/sentinel"
)

// memberCheckPeriod is how often a member looks whether others have gone down or come back.
const memberCheckPeriod = 250 * time.Millisecond

// Events gives the commands the hub at which clients subscribe.
func (h memberHost) Events() *sentinel.Hub { return &h.events }

// publishEvents tells Sentinel clients of changes in the group until the server stops: of a new leader at once.
func (s *Server) publishEvents() {
	var watcher sentinel.Watcher
	ticker := time.NewTicker(memberCheckPeriod)
	defer ticker.Stop()
	for !s.isStopping() {
		view := s.member.View() // before the status, so that no later change is missed
		for _, event := range watcher.Observe(s.member.GroupStatus()) {
			s.events.Publish(event)
		}
		select {
		case <-view.Context().Done():
		case <-ticker.C:
		case <-s.stopping:
		}
	}
}

// SetSubscribed exempts a subscriber from the setting timeout, as Redis does.
func (c *conn) SetSubscribed(subscribed bool) { c.subscribed.Store(subscribed) }

// TakePushes hands the pushes that wait for the end of a hold to the run that holds them back.
func (o *outbox) TakePushes() []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	pushes := o.pushes
	o.pushes = nil
	o.charge(-len(pushes))
	return pushes
}
