package remote

import "context"

// Call sends one command on a connection of its own. Its error is already explained.
func (s Server) Call(ctx context.Context, args ...any) (any, error) {
	client := s.Client()
	defer client.Close()
	stop := context.AfterFunc(ctx, func() { _ = client.Close() }) // go-redis does not notice a cancellation while it reads
	defer stop()
	reply, err := client.Do(ctx, args...).Result()
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	}
	return reply, s.Explain(err)
}

// A Record is a reply of names and values. A field that is missing, or of another type, reads as zero.
type Record map[string]any

// ParseRecord returns an empty Record for a reply of another kind.
func ParseRecord(reply any) Record {
	list, _ := reply.([]any)
	return Fields(list)
}

// Text returns a field that is a string.
func (r Record) Text(name string) string {
	text, _ := r[name].(string)
	return text
}

// Number returns a field that is an integer, and not negative.
func (r Record) Number(name string) int64 {
	n, _ := r[name].(int64)
	return max(n, 0)
}

// List returns a field that is an array.
func (r Record) List(name string) []any {
	list, _ := r[name].([]any)
	return list
}
