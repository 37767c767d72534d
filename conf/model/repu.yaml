name: repu
